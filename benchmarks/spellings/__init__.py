"""One model, written in many ways, must get the same answers from every entry point."""
