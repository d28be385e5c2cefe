"""The report of a solve, its log and its pictures."""
