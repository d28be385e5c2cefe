"""The model in one piece."""
