"""What the reader asks of each file format."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa


class Piece(NamedTuple):
    """A stretch of a table, in its format's own units, and the share of a partition it fills."""

    start: int
    stop: int
    load: float


class TableReader(Protocol):
    """One file's cells, as text or in the types that the format stores. It travels to workers."""

    @property
    def name(self) -> str:
        """The file, for messages."""

    @property
    def header(self) -> Sequence[str]:
        """The column names as the file spells them."""

    @property
    def default_point(self) -> bool:
        """Whether 1.234 can be taken for a decimal in the absence of other evidence."""

    @property
    def has_nulls(self) -> bool:
        """Whether the format marks missing values itself, so that the text "NA" is a label."""

    @property
    def notes(self) -> Sequence[str]:
        """What the user should know of how the file was understood."""

    def categories(self, column: int) -> list[pa.Array]:
        """Return each order that the file declares for a column's values: usually none."""

    def pieces(self) -> list[Piece]:
        """Cut the table into one or more pieces that can be read apart."""

    def sample(self, columns: Sequence[int]) -> list[pa.Array]:
        """Read the first rows of the columns at these positions."""

    def read(
        self, piece: Piece, columns: Sequence[int], numbers: Mapping[int, str]
    ) -> list[pa.Array]:
        """Read a piece without its wholly empty rows.

        `numbers` gives the decimal mark of the columns that may be parsed as plain numbers.
        """

    def locate(self, piece: Piece, row: int) -> str:
        """Say where a row that `read` returned is in the file, as in "line 12"."""
