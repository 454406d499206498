"""Infer what a column holds, and convert its cells to numbers, dates, booleans or labels."""
