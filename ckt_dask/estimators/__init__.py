"""The public classes: parameters, checks, and a call to a learner."""
