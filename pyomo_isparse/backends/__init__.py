"""LP and MIP solvers behind one array interface."""
