"""Lanes, vector math, noise and compilation: the only code that touches LLVM."""
