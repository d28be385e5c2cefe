"""The solver "isparse", and its results."""
