"""What a Pyomo user touches: the solver, the transformations and the cut generator."""
