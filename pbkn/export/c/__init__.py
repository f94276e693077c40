"""The step as a C source file and its header."""
