"""Pairs counted into cells, for named folds and subsamples, under a rule for ties."""
