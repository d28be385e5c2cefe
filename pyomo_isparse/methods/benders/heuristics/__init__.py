"""Ways to find solutions, one in each file."""
