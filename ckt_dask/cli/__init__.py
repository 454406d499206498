"""The ckt command: parse arguments, call, print."""
