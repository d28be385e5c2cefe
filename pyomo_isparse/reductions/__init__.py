"""Other descriptions of a problem that have the same solutions. `steps.py` has their order."""
