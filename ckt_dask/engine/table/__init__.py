"""Many couples without their curves: only the means of their rows' scores, in batches."""
