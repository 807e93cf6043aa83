"""Each adapter is a pure function from the state and a window to a new state and a note."""
