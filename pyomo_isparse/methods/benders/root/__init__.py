"""The root node: the LP phase, and then the cuts that go beyond the LP."""
