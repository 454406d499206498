"""Order the rows and pair them: one module per pair mode."""
