"""Benchmark models, their reference values, and a runner that compares solvers on them."""
