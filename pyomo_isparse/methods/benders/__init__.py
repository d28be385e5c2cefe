"""Benders decomposition: the root loop, its heuristics and the search."""
