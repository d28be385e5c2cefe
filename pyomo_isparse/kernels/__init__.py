"""The package's inner loops, which numba compiles. They take and return arrays."""
