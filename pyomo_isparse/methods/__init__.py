"""What happens next: the root loop, the cut schedule, heuristics and the search."""
