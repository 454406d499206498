"""Steps on top of a smooth curve: their columns, their evidence and the search for them."""
