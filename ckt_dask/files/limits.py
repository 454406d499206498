"""The sizes that the reader works in, and those that it refuses."""

PARTITION_ROWS = 1_000_000
PARTITION_BYTES = 64 * 2**20
# Input that fills at most this many partitions is read at once, into pandas.
EAGER_PARTITIONS = 2
# The first rows of a file, from which its columns' types are inferred.
SAMPLE_ROWS = 5_000

MAX_TITLE_ROWS = 100
MAX_LINE_BYTES = 2**20
MAX_WORKBOOK_BYTES = 2**30
MAX_SHEET_CELLS = 30_000_000
