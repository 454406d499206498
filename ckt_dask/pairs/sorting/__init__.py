"""Move the rows into order: their keys, the shuffle, and the sort of each block."""
