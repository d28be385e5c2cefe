"""Compiled loops: arrays in, arrays out. Importing one of these modules loads numba."""
