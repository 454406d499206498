"""The files of Stata, SPSS and SAS, which are read whole."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from ckt_dask.errors import InputError
from ckt_dask.extras import READSTAT
from ckt_dask.files.formats.memory import MemoryReader, in_memory
from ckt_dask.files.formats.text import streams
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.sources import File
from ckt_dask.files.values.labels import with_labels
from ckt_dask.rows.non_answers import Labels

# A table, and the labels of the codes in each column that has some.
_Labelled = tuple[pd.DataFrame, dict[str, Labels]]

_SAS_MOMENT = re.compile(rb"DATETIME|DATEAMPM|MDYAMPM|NLDATM|[BE]8601D[NTXZ]|IS8601D[NTZ]|DT[A-Z]")
_SAS_DAY = re.compile(
    rb"DATE|NLDATE|(DDMM|MMDD|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT)|(B|E|IS)8601DA|JULIAN"
)


def open_statistical(file: File, kind: str, options: ReadOptions) -> MemoryReader:
    """Read the table. What its format declares to be missing is missing."""
    package, read = PACKAGES[kind]
    try:
        if kind.startswith("transport") and file.size % 80:
            raise ValueError("it is cut short")
        with file.open() as stream:
            frame, sets = read(stream, options.encoding)
        arrays = {name: pa.array(cells, from_pandas=True) for name, cells in frame.items()}
    except Exception as error:
        if isinstance(error, MemoryError | ImportError) or streams.is_system_error(error):
            raise
        # The libraries check little of these formats, so damage comes out as any kind of error.
        raise InputError(
            f"{file.name} cannot be read as a {package} file ({error}). Save it again, or as CSV."
        ) from error
    table = in_memory(file.name, arrays)
    columns, labels = dict(zip(table.header, table.arrays, strict=True)), {}
    for name, own in sets.items():
        if own and frame[name].dtype.kind in "iuf":
            columns[name], labels[name] = with_labels(columns[name], own, options.missing_in(name))
    return replace(table, arrays=list(columns.values()), labels=labels)


def label_set_names(reader: Any) -> list[str]:
    """Name each Stata column's set of labels, or nothing if pandas no longer tells.

    pandas has no public way: it applies the labels itself, and fails if two are equal.
    """
    return list(getattr(reader, "_lbllist", ()))


def _stata(stream: IO[bytes], encoding: str | None) -> _Labelled:
    with pd.read_stata(stream, iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # A set usually has its column's name.
        used = zip(frame, label_set_names(reader) or frame, strict=True)
        return frame, {name: sets.get(own, {}) for name, own in used}


def _spss(stream: IO[bytes], encoding: str | None) -> _Labelled:
    frame, about = READSTAT.load().read_sav(stream, encoding=encoding)
    return frame, about.variable_value_labels


def _sas(stream: IO[bytes], encoding: str | None) -> _Labelled:
    """pandas cuts off the last names in a file that ReadStat wrote, so it comes second."""
    if READSTAT.fault():
        frame = pd.read_sas(stream, format="sas7bdat", encoding=encoding or "infer")
        if "" not in frame and frame.columns.is_unique:
            return frame, {}
    return READSTAT.load().read_sas7bdat(stream, encoding=encoding)[0], {}


def _transport_8(stream: IO[bytes], encoding: str | None) -> _Labelled:
    return READSTAT.load().read_xport(stream, encoding=encoding)[0], {}


def _transport_5(stream: IO[bytes], encoding: str | None) -> _Labelled:
    data = stream.read()
    if data.count(b"HEADER RECORD*******MEMBER ") > 1:
        raise ValueError("it holds more than one table")
    reader: Any = pd.read_sas(io.BytesIO(data), format="xport", encoding="latin-1", iterator=True)
    with reader:
        # pandas takes blank text in the last rows for padding, and would lose a row.
        reader.nobs = -((reader.record_start - len(data.rstrip(b" "))) // reader.record_length)
        frame = reader.read() if reader.nobs > 0 else pd.DataFrame(columns=reader.columns)
    for name, field in zip(frame, reader.fields, strict=True):
        cells, form = frame[name], field["nform"].upper()
        if field["ntype"] == "char":
            frame[name] = _recoded(cells, encoding)
            continue
        # pandas reads a zero as 5.4e-79, and leaves dates as numbers.
        frame[name] = cells = cells.mask(cells.abs() < 1e-78, 0)
        if unit := "s" if _SAS_MOMENT.match(form) else _SAS_DAY.match(form) and "D":
            frame[name] = pd.to_datetime(cells.round(), unit=unit, origin="1960-01-01")
    return frame, {}


def _recoded(text: pd.Series, encoding: str | None) -> pd.Series:
    """A transport file does not name its encoding."""
    raw = {word: word.encode("latin-1") for word in text.unique()}
    found = encoding or streams.guess_encoding(b"\n".join(raw.values()))
    return text.map({w: streams.as_utf8(b, found, not encoding).decode() for w, b in raw.items()})


PACKAGES: dict[str, tuple[str, Callable[[IO[bytes], str | None], _Labelled]]] = {
    "stata": ("Stata", _stata),
    "spss": ("SPSS", _spss),
    "sas": ("SAS", _sas),
    "transport_5": ("SAS transport", _transport_5),
    "transport_8": ("SAS transport", _transport_8),
}
