"""The dataset of pairs itself, for users who want to look at it or bring their own learner."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from ckt_dask.checks import as_seed
from ckt_dask.execution.runner import Runner, task
from ckt_dask.loops.compiled import Array
from ckt_dask.loops.pooling import OUTCOMES, SIGNED
from ckt_dask.pairs.dispatch import pair_up, prepare_for
from ckt_dask.pairs.modes import Mode, as_mode
from ckt_dask.pairs.tally import Tile
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.reading import Inputs
from ckt_dask.rows.tables import Points, concatenate


@dataclass(frozen=True)
class _Listed(Points):
    first: Array
    second: Array
    sign: Array
    weight: Array

    @classmethod
    def none(cls, n_axes: int) -> "_Listed":
        index = np.empty(0, np.int64)
        return cls(index, np.empty((0, n_axes)), index, index, np.empty(0, np.int8), np.empty(0))


class PairDataset:
    """Pairs of rows as lazy Dask arrays, with one entry per pair.

    Attributes
    ----------
    sign : W, which is 1 for a concordant pair, -1 for a discordant one and 0 for a tie.
    midpoint : (m, p), the pair's covariates. Dates count days since 1970, and a category is the
        number of its label, in the order of the labels.
    weight : V, the kernel weight times the two rows' sample weights.
    first, second : the rows' positions in the input, with first < second.
    """

    def __init__(self, blocks: list[Delayed], covariates: Covariates) -> None:
        self._blocks, self._covariates = blocks, covariates
        self.sign = self._array("sign", np.int8)
        self.weight = self._array("weight", float)
        self.first = self._array("first", np.int64)
        self.second = self._array("second", np.int64)
        midpoints = [task(_midpoint, block, covariates=covariates) for block in blocks]
        self.midpoint = _stack(midpoints, float, len(covariates.columns))

    def to_frame(self) -> Any:
        """A Dask DataFrame with first, second, sign, weight and the covariates' midpoints."""
        import dask.dataframe as dd

        covariates = self._covariates
        meta = _frame(_Listed.none(len(covariates.periods)), covariates)
        frames = [task(_frame, block, covariates=covariates) for block in self._blocks]
        return dd.from_delayed(frames, meta=meta, verify_meta=False)

    def _array(self, name: str, dtype: Any) -> da.Array:
        return _stack([task(getattr, block, name) for block in self._blocks], dtype)


def make_pairs(
    Z: Any,
    y: Any,
    pairs: str | Mode = "nearby",
    sample_weight: Any = None,
    groups: Any = None,
    cyclic: Mapping[Any, float] | None = None,
    random_state: int | None = 0,
    time: Any = None,
) -> PairDataset:
    """Return the pairs that the estimators learn from: the dataset of the paper's Algorithm 1.

    The rows are read and sorted now; the pairs are listed when their arrays are computed. The
    variables are compared as they are, with their margins left in.

    Parameters
    ----------
    Z, y, sample_weight, groups, time : as in an estimator's `fit`
    pairs, cyclic, random_state : as in an estimator

    Examples
    --------
    >>> from ckt_dask import datasets, make_pairs
    >>> list(make_pairs(*datasets.simulate(n=100)).to_frame().columns)
    ['first', 'second', 'sign', 'weight', 'z']
    """
    mode, seed = as_mode(pairs), as_seed(random_state)
    with Runner() as runner:
        rows = prepare_for(mode, runner, Inputs(Z, y, sample_weight, groups, time), cyclic, seed)
        pairing = pair_up(mode, rows)
        pairing.arrange(listed=True)
        blocks = [
            task(_list_pairs, *tile.inputs, build=tile.build, scale=rows.reading.weight_scale)
            for tile in pairing.tiles(pooled=False)
        ]
    return PairDataset(blocks, rows.covariates)


def _list_pairs(*inputs: Any, build: Callable[..., Tile], scale: float) -> _Listed:
    tile = build(*inputs)
    level, position = tile.rows.levels, tile.rows.position
    parts = [_Listed.none(tile.rows.z.shape[1])]
    for one, other, weight, outcome, midpoint in tile.pairs():
        first, second = np.sort([position[one], position[other]], axis=0)
        sign = OUTCOMES[outcome, SIGNED].astype(np.int8)
        parts.append(_Listed(level[one], midpoint, first, second, sign, weight * scale * scale))
    return concatenate(parts)


def _stack(blocks: list[Delayed], dtype: Any, *width: int) -> da.Array:
    return da.concatenate([da.from_delayed(block, (np.nan, *width), dtype) for block in blocks])


def _midpoint(pairs: _Listed, covariates: Covariates) -> Array:
    numbers, codes = iter(pairs.z.T), iter(covariates.level_codes()[pairs.level].T)
    kinds = [column.kind for column in covariates.columns]
    return np.column_stack([next(codes if k == "category" else numbers) for k in kinds]).astype(
        float
    )


def _frame(pairs: _Listed, covariates: Covariates) -> pd.DataFrame:
    frame = pd.DataFrame({n: getattr(pairs, n) for n in ("first", "second", "sign", "weight")})
    clashes = {name: f"{name}_midpoint" for name in frame}
    return pd.concat([frame, covariates.decode(pairs).rename(columns=clashes)], axis=1)
