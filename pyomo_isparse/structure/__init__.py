"""Decides which columns form the first stage, and which form each block."""
