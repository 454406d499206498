"""Draw rows from a setting, at once or lazily, and give its true curve."""

from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ckt_dask.datasets.copulas import DRAWS, FloatArray
from ckt_dask.datasets.settings import Setting, find_setting
from ckt_dask.errors import InputError

# Few enough rows for the temporaries to stay in the processor's cache.
_BATCH_ROWS = 2**14
_AUTO_CHUNK_ROWS = 1_000_000

Chunks = int | str | tuple[int, ...]


def simulate(
    setting: str = "reference",
    n: int | None = None,
    random_state: int | None = 0,
    chunks: Chunks | None = None,
) -> tuple[Any, Any]:
    """Draw a sample from one of the settings in section 4 of the paper.

    Parameters
    ----------
    setting : str
        One of ``SETTINGS``.
    n : int, optional
        The number of rows: 3000, unless the setting's name gives a size, as ``"n8000"`` does.
    random_state : int or None
        The seed, or None for a fresh one. A seed gives the same rows whatever ``chunks`` is,
        and a smaller sample is the start of a larger one.
    chunks : int, tuple of int or "auto", optional
        Rows per chunk. If given, the result is two lazy Dask arrays. Compute them in one call
        to draw each row only once.

    Returns
    -------
    Z : array of shape (n,), or (n, 2) in the settings with two covariates
    y : array of shape (n, 2)

    Examples
    --------
    >>> from ckt_dask import datasets
    >>> Z, y = datasets.simulate("2d-1", n=100)
    >>> Z.shape, y.shape
    ((100, 2), (100, 2))
    """
    law = find_setting(setting)
    n = law.n_rows if n is None else _whole_number("n", n, least=1)
    seed = _seed(random_state)
    if chunks is None:
        Z, y = _split(_draw_rows(law, seed, 0, n))
        return np.ascontiguousarray(Z), np.ascontiguousarray(y)
    return _split(_lazy_rows(setting, seed, n, chunks))


def true_tau(setting: str, Z: Any) -> Any:
    """Return the setting's conditional Kendall's tau at each row of Z, lazily for a Dask array.

    Parameters
    ----------
    setting : str
        One of ``SETTINGS``, from section 4 of the paper.
    Z : array of shape (m,), or (m, 2) in the settings with two covariates

    Examples
    --------
    >>> from ckt_dask import datasets
    >>> datasets.true_tau("reference", [0.5])
    array([0.75])
    """
    law = find_setting(setting)
    lazy = hasattr(Z, "map_blocks")
    points = Z if lazy else np.atleast_1d(np.asarray(Z, dtype=np.float64))
    columns = points[:, None] if points.ndim == 1 else points
    if columns.ndim != 2 or columns.shape[1] != law.n_covariates:
        wanted = "(m,)" if law.n_covariates == 1 else f"(m, {law.n_covariates})"
        raise InputError(
            f"Z has shape {points.shape}, which does not suit the setting {setting!r}. "
            f"Pass an array of shape {wanted}, with one row per point."
        )
    return law.tau(*(columns[:, j] for j in range(law.n_covariates)))


def _whole_number(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or value < least:
        raise InputError(f"{name}={value!r} is not valid. Pass a whole number, {least} or more.")
    return int(value)


def _seed(random_state: int | None) -> int:
    if random_state is None:
        return int(np.random.default_rng().integers(2**63))
    return _whole_number("random_state", random_state, least=0)


def _split(rows: Any) -> tuple[Any, Any]:
    return rows[:, 0] if rows.shape[1] == 3 else rows[:, :-2], rows[:, -2:]


def _draw_rows(law: Setting, seed: int, start: int, stop: int) -> FloatArray:
    """Return rows start to stop of the seed's endless sample: the covariates, X1 and X2."""
    # Every row takes the same number of draws, so the generator can jump to any row.
    per_row = law.n_covariates + DRAWS
    generator = np.random.PCG64(seed)
    generator.advance(start * per_row)
    rows = np.empty((stop - start, law.n_covariates + 2))
    for offset in range(0, len(rows), _BATCH_ROWS):
        batch = rows[offset : offset + _BATCH_ROWS]
        bits = generator.random_raw((len(batch), per_row))
        # The half step keeps 0 and 1 out.
        uniforms = (np.ascontiguousarray(bits.T >> 12) + 0.5) * 2.0**-52
        for j, column in enumerate(_transform(law, uniforms)):
            batch[:, j] = column
    return rows


def _transform(law: Setting, uniforms: FloatArray) -> tuple[FloatArray, ...]:
    Z = law.covariates(uniforms[: law.n_covariates])
    scores = law.copula(Z[0], law.tau(*Z), uniforms[law.n_covariates :])
    return (*Z, *law.margins(Z[0], *scores))


def _lazy_rows(setting: str, seed: int, n: int, chunks: Chunks) -> Any:
    import dask.array as da
    from dask.base import tokenize

    sizes = _chunk_sizes(chunks, n)
    width = find_setting(setting).n_covariates + 2
    return da.map_blocks(
        partial(_draw_chunk, setting, seed),
        name=f"simulate-{tokenize(setting, seed, sizes)}",
        chunks=(sizes, (width,)),
        meta=np.empty((0, width)),
    )


def _draw_chunk(setting: str, seed: int, block_info: Any = None) -> FloatArray:
    start, stop = block_info[None]["array-location"][0]
    return _draw_rows(find_setting(setting), seed, int(start), int(stop))


def _chunk_sizes(chunks: Chunks, n: int) -> tuple[int, ...]:
    if isinstance(chunks, tuple | list):
        sizes = tuple(_whole_number("chunks", size, least=0) for size in chunks)
        if sum(sizes) != n:
            raise InputError(
                f"The chunks hold {sum(sizes)} rows in all, but n={n}. "
                "Pass sizes that add up to n, or one size for every chunk."
            )
        return sizes
    if chunks == -1:
        return (n,)
    size = _AUTO_CHUNK_ROWS if chunks == "auto" else _whole_number("chunks", chunks, least=1)
    full, rest = divmod(n, size)
    return (size,) * full + ((rest,) if rest else ())
