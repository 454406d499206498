"""What the rows' values say that the user did not: gaps, copies, identifiers and codes."""
