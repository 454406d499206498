"""The measures: how each labels a pair, weighs its ties and scores a row."""
