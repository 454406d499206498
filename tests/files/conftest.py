import pandas as pd
import pytest

from ckt_dask.files import limits
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.reader import read_table


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a few hundred rows count as a large file."""
    monkeypatch.setattr(limits, "PARTITION_ROWS", 100)
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(limits, "MAX_TITLE_ROWS", 10)


@pytest.fixture(params=["small", "large"])
def read(request):
    """Read into pandas, at once or by way of Dask."""
    if request.param == "large":
        request.getfixturevalue("small_pieces")

    def collect(source, columns=None, **arguments):
        frame = read_table(source, columns, **arguments)
        if isinstance(frame, pd.DataFrame):
            return frame
        computed = frame.compute(scheduler="sync").reset_index(drop=True)
        assert computed.dtypes.equals(frame.dtypes)
        return computed

    return collect


@pytest.fixture
def column(save, read):
    def values(cells, delimiter=",", role=None, **options):
        rows = "".join(f'{i}{delimiter}"{cell}"\n' for i, cell in enumerate(cells))
        roles = {role: ["x"]} if role else {}
        path = save(f"id{delimiter}x\n{rows}")
        return read(path, ["x"], options=ReadOptions(**options), **roles)["x"]

    return values
