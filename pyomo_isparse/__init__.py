"""Benders decomposition with I-sparse cuts for block-structured Pyomo models."""
