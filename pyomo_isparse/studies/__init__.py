"""Stochastic models that are given scenario by scenario."""
