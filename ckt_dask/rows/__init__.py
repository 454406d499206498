"""Users' columns as typed, surveyed blocks of rows, read once."""
