"""Check output paths, and write tables atomically."""
