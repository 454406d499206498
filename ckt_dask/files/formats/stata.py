"""Stata's .dta files, which are read whole."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ckt_dask.codes import suspected_codes
from ckt_dask.errors import InputError
from ckt_dask.files.formats.memory import MemoryReader
from ckt_dask.files.names import count_matches
from ckt_dask.files.options import ReadOptions, format_option
from ckt_dask.files.remote.failures import StoreError
from ckt_dask.files.sources import File


def open_stata(file: File, wanted: Sequence[str], options: ReadOptions) -> MemoryReader:
    """Read the table. A column with a label for each value becomes ordered categories."""
    try:
        frame, labels = _read(file)
        rows = np.flatnonzero((frame.notna() & (frame != "")).any(axis=1))
        arrays = {
            name: pa.array(cells.iloc[rows], from_pandas=True) for name, cells in frame.items()
        }
    except StoreError:
        raise
    except Exception as error:
        # pandas checks little of the format, so damage comes out as any kind of error.
        raise InputError(
            f"{file.name} cannot be read as a Stata file ({error}). Save it again, or as CSV."
        ) from error
    notes = []
    for name, own in labels.items():
        codes = frame[name].to_numpy(float)[rows]
        arrays[name] = _labelled(codes, own)
        if count_matches([name], wanted):
            notes += _notes_on_codes(name, codes, own, options)
    columns = [a.combine_chunks() if isinstance(a, pa.ChunkedArray) else a for a in arrays.values()]
    return MemoryReader(file.name, list(arrays), columns, (rows + 1).tolist(), True, notes)


def _read(file: File) -> tuple[pd.DataFrame, dict[str, dict[float, str]]]:
    """Return the values, and the labels of the columns that have one for each of their values."""
    with file.open() as stream, pd.read_stata(stream, iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # Which set of labels a column uses has no public accessor; its own name is usual.
        used = dict(zip(frame, getattr(reader, "_lbllist", frame), strict=True))
    labels = {name: sets[used[name]] for name in frame if used[name] in sets}
    return frame, {
        name: own for name, own in labels.items() if frame[name].dropna().isin(list(own)).all()
    }


def _labelled(codes: np.ndarray, labels: dict[float, str]) -> pa.Array:
    order = sorted(labels)
    indices = pa.array(np.searchsorted(order, codes), mask=np.isnan(codes))
    names = pa.array([labels[code] for code in order], pa.string())
    return pa.DictionaryArray.from_arrays(indices, names, ordered=True)


def _notes_on_codes(
    name: str, codes: np.ndarray, labels: dict[float, str], options: ReadOptions
) -> list[str]:
    """A label such as "Refused" hides the code 99, and would be the highest category."""
    declared = {word.lower() for word in options.missing_in(name)}
    suspects = {code: labels[float(code)] for code in suspected_codes(codes)}
    return [
        f"In column {name!r}, {label!r} has the code {code}, which looks like one for a missing "
        f"value, but was read as data. If it is one, add {format_option('missing', label)}."
        for code, label in suspects.items()
        if label.lower() not in declared
    ]
