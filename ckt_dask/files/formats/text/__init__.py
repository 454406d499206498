"""Delimited text: CSV, TSV and aligned columns, plain or compressed."""
