"""Two-stage studies over scenarios: solving, evaluation, value, sampling and risk."""
