"""Tighter descriptions of a block that keep its value at every integer point."""
