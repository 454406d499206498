"""Saved models: one zip of JSON and arrays, with no pickle."""
