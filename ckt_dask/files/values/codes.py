"""Blank the numbers, such as -999, that are declared to stand for a missing value."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files.values.numbers import NumberParser
from ckt_dask.files.values.tokens import null_where
from ckt_dask.rows.codes import HUGE


def without_codes(numbers: pa.Array, missing: Sequence[str]) -> pa.Array:
    """Blank the numbers that stand for a missing value, however the file spells or stores them."""
    if not missing:
        return numbers
    parser = NumberParser(pa.array(missing, pa.string()))
    codes = pc.coalesce(parser.parse(".", ""), parser.parse(",", "")).drop_null().to_numpy()
    inexact = codes[(codes != np.floor(codes)) | (np.abs(codes) > HUGE)]
    with np.errstate(over="ignore"):
        stored = np.concatenate([codes, inexact.astype(np.float32)])
    return null_where(pc.is_in(numbers, pa.array(stored)), numbers)
