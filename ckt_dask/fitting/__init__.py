"""Run the stages of a fit in order, for one couple of variables or for many."""
