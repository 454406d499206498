"""Read users' files into typed columns."""
