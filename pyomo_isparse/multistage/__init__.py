"""Multistage models on a policy graph, by nested cuts."""
