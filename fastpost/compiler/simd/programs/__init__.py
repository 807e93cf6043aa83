"""Programs of loops and statements, as tracing leaves them, and their way to LLVM code."""
