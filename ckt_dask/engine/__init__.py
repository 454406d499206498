"""The one pipeline, from rows as they were read to the curves of a list of couples."""
