"""Cut families and support rules, each registered by name."""
