"""Multistage models with stagewise-independent outcomes, by nested cuts."""
