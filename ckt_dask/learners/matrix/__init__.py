"""Learners of many curves at once."""
