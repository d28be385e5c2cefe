"""Cuts for a model that somebody else solves: the transformations, `CutGenerator` and `tilt`."""
