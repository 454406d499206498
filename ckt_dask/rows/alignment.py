"""Keep the rows of Z, y, weights, groups and time beside each other."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from dask.delayed import Delayed

from ckt_dask.errors import InputError
from ckt_dask.execution.partitions import is_dask, is_dask_array
from ckt_dask.execution.runner import task
from ckt_dask.rows.columns import Table


@dataclass(frozen=True)
class Cut:
    """Some columns of a frame's `partitions`. `names` maps their names there to the user's."""

    partitions: list[Delayed]
    names: dict[str, Hashable]

    def map(self, read: Callable[[pd.DataFrame], Any]) -> list[Delayed]:
        """One task cuts a partition and reads it: on a cluster, a task costs more than a cut."""
        return [task(_read_cut, part, names=self.names, read=read) for part in self.partitions]


def frame_partitions(inputs: dict[str, Table]) -> dict[str, Cut]:
    """The partitions of each input that is a Dask frame or series.

    Dask optimises each cut of a frame alone, so a merge or a shuffle behind them would run once
    for each, and order its rows differently every time. Cuts of one frame are therefore joined,
    computed once, and cut again.
    """
    lazy = {name: data for name, data in inputs.items() if is_dask(data)}
    frames = {name: data for name, data in lazy.items() if not is_dask_array(data)}
    partitions: dict[str, Cut] = {}
    for aligned in _co_aligned(frames):
        partitions |= _computed_once(aligned)
    return partitions


def _co_aligned(frames: dict[str, Table]) -> list[dict[str, Table]]:
    """Sets of inputs that come from one frame, row by row."""
    if not frames:
        return []
    from dask.dataframe.api import are_co_aligned

    aligned_sets: list[dict[str, Table]] = []
    for name, frame in frames.items():
        for aligned in aligned_sets:
            if are_co_aligned(frame.expr, *(other.expr for other in aligned.values())):
                aligned[name] = frame
                break
        else:
            aligned_sets.append({name: frame})
    return aligned_sets


def _computed_once(aligned: dict[str, Table]) -> dict[str, Cut]:
    import dask.dataframe as dd

    tables, names = [], {}
    for name, frame in aligned.items():
        table = frame.to_frame() if frame.ndim == 1 else frame
        unique = {column: f"{name} {j}" for j, column in enumerate(table.columns)}
        names[name] = {new: old for old, new in unique.items()}
        tables.append(table.rename(columns=unique))
    parts = dd.concat(tables, axis=1, ignore_unknown_divisions=True).to_delayed()
    return {name: Cut(parts, names[name]) for name in aligned}


def _read_cut(
    part: pd.DataFrame, names: dict[str, Hashable], read: Callable[[pd.DataFrame], Any]
) -> Any:
    # By name, because files can order their columns differently.
    return read(part[list(names)].set_axis(list(names.values()), axis=1))


def check_same_order(inputs: dict[str, Table]) -> None:
    """Refuse a pandas input whose index has the first one's labels, in another order.

    Its rows could be meant to match by label or by position, and the two give different answers.
    """
    indexes = {k: v.index for k, v in inputs.items() if isinstance(v, pd.DataFrame | pd.Series)}
    first = next(iter(indexes), "")
    others = [name for name, index in indexes.items() if _is_shuffle(index, indexes[first])]
    if others:
        raise InputError(
            f"The index of {' and '.join(others)} has the labels of {first}'s in another order, "
            "so it is not clear which rows belong together. To match them by label, pass "
            f"{others[0]}.loc[{first}.index]. To match them by position, pass "
            f"{others[0]}.to_numpy().",
        )


def _is_shuffle(index: pd.Index, other: pd.Index) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())
