"""Users' files, in three parts: `formats`, cell `values` and `writing`."""
