"""The types, tolerances and clock that every other package uses."""
