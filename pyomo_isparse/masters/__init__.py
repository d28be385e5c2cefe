"""The master problem, and the solvers that can search it in a single tree."""
