"""The ways to close the gap that the root leaves."""
