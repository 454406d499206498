"""One module per method, on one small base class."""
