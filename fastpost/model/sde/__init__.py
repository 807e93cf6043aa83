"""Any dX = f dt + g dW: a user's SDE, and a potential whose mobility varies."""
