"""One module for each family of Pyomo models."""
