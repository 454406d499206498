"""One reader for each file format, all behind the protocol in `base`."""
