"""Checkpoint files, and the safe writing of any file."""
