"""The test of conditional independence: margins, the rows' scores, and their sums."""
