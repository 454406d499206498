"""What a fit assumes of the machine: its memory, and the cache of compiled loops."""

import numba
import pytest
from distributed import system

from ckt_dask.execution.runner import Runner
from ckt_dask.loops.compiled import compiled


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_costs_one_compilation(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled(double)(1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    first, second = compiled(double), compiled(double)
    assert (first(2), second(2)) == (4, 4)
    assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    loop = compiled(double)
    (tmp_path / "cache").rename(tmp_path / "moved")
    (tmp_path / "cache").touch()
    assert loop(2) == 4


def test_blocks_fit_in_a_containers_memory(monkeypatch):
    monkeypatch.setattr(system, "MEMORY_LIMIT", 300_000_000)
    assert Runner(here=True).memory()[0] < 300_000_000
    assert Runner(here=True).block_rows(10**9) <= 300_000
