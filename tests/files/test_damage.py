"""A damaged file gives a table or our own message, never a library's exception."""

import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from ckt_dask.errors import InputError
from ckt_dask.files.reader import read_table

TABLE = pd.DataFrame(
    {"x": np.arange(20) / 4, "day": pd.date_range("2020", periods=20), "city": ["Łódź", "b"] * 10}
)
TRIALS = 20
TEXT = TABLE.to_csv(index=False)


def written(method, **arguments):
    stream = io.BytesIO()
    getattr(TABLE, method)(stream, **arguments)
    return stream.getvalue()


FILES = {
    "csv": lambda: TEXT.encode(),
    "utf-16": lambda: TEXT.encode("utf-16"),
    "gzip": lambda: gzip.compress(TEXT.encode(), mtime=0),
    "xz": lambda: lzma.compress(TEXT.encode()),
    "zip": lambda: written("to_csv", compression="zip"),
    "parquet": lambda: written("to_parquet", compression=None),
    "feather": lambda: written("to_feather", compression="uncompressed"),
    "stata": lambda: written("to_stata", version=118),
    "xlsx": lambda: written("to_excel"),
}


def damaged(data, random):
    changed = bytearray(data)
    for place in random.integers(len(data), size=2):
        changed[place] = random.integers(256)
    return bytes(changed if random.random() < 0.9 else changed[:place])


def with_damaged_member(data, random):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, damaged(old.read(name), random) if "sheet1" in name else old.read(name)
            )
    return stream.getvalue()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", FILES)
def test_damage_is_refused_in_our_words(kind, save):
    data, random, messages = FILES[kind](), np.random.default_rng(0), []
    for trial in range(TRIALS):
        damage = with_damaged_member if kind == "xlsx" and trial % 2 else damaged
        try:
            read_table(save(damage(data, random)), list(TABLE))
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all("data.csv" in message for message in messages)
