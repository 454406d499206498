"""The test of `independence` for causal-learn, pgmpy and DoWhy. None of them is a dependency.

A search must go on where one test has no meaning: for a constant variable, for covariates that
settle a variable, and for too few rows. So those give p = 1, with a warning. The first two are
truly independent, and the last has no evidence against it.
"""

from collections.abc import Hashable, Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from dask.base import tokenize
from numpy.typing import ArrayLike
from scipy import special

from ckt_dask.checks import as_names
from ckt_dask.engine.independence.search import Search, Store
from ckt_dask.errors import InputError
from ckt_dask.extras import CAUSAL_LEARN
from ckt_dask.rows.columns import Table

__all__ = ["pgmpy_test", "pvalue", "register"]

_NAME = "ckt"


def register() -> None:
    """Let causal-learn's searches take ``indep_test="ckt"``.

    They then also take `groups` and `time`, each with a value for every row, and `categorical` and
    `as_is`, each with the numbers of some columns.

    Examples
    --------
    >>> from causallearn.search.ConstraintBased.PC import pc
    >>> from ckt_dask import causal, datasets
    >>> causal.register()
    >>> days = datasets.load_weather()[["temp_max", "temp_min", "wind"]].diff().dropna()
    >>> found = pc(days.to_numpy(), indep_test="ckt", show_progress=False)
    >>> bool(found.G.graph[0, 1])
    True
    """
    CAUSAL_LEARN.load().register_ci_test(_NAME, _causal_learn_test())


def pvalue(
    x: ArrayLike, y: ArrayLike, z: ArrayLike | None = None, *, as_is: Iterable[str] = ()
) -> float:
    """The p-value of "x is independent of y given z", on arrays, as DoWhy calls a test.

    The margins of the latest calls are kept, and are found again by the arrays' contents.

    Parameters
    ----------
    x, y, z
        Each has a value or a row of values for every row: numbers, dates or labels. If x or y has
        several columns, the test is whether any of x's depends on any of y's.
    as_is
        Those of "x", "y" and "z" whose values are data although they look like codes.

    Examples
    --------
    >>> import numpy as np
    >>> from ckt_dask import causal
    >>> z, first, second = np.random.default_rng(0).normal(size=(3, 500))
    >>> x, y = z**2 + first, np.abs(z) + second
    >>> causal.pvalue(x, y) < 0.01 < causal.pvalue(x, y, z)
    True
    """
    arrays = {"x": x, "y": y, "z": z}
    frames = {role: _as_columns(own, role) for role, own in arrays.items() if own is not None}
    frames = {role: own for role, own in frames.items() if role != "z" or own.size}
    lengths = {role: len(own) for role, own in frames.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The arrays have different numbers of rows: {lengths}. Pass the same.")
    table = pd.concat(frames.values(), axis=1)
    places = {role: table.columns.get_indexer(own.columns).tolist() for role, own in frames.items()}
    unscreened = [name for role in as_names("as_is", as_is) for name in frames.get(role, ())]
    search = Search(table, as_is=unscreened, store=_latest_store(len(table)))
    return search.pvalue(places["x"], places["y"], places.get("z", []))


def pgmpy_test(*arguments: Any, **options: Any) -> Any:
    """The `ci_test` of pgmpy.

    ``pgmpy_test(data)`` is the test on that frame, for `pgmpy.causal_discovery` and
    `pgmpy.metrics`. The searches of `pgmpy.estimators` pass the data themselves, and so take
    `pgmpy_test` as it is.

    Parameters
    ----------
    *arguments
        The frame; or X, Y and Z, as pgmpy passes them.
    **options
        `groups` and `time`, each a value for every row, and `as_is`, some names.

    Examples
    --------
    >>> from pgmpy.causal_discovery import PC
    >>> from ckt_dask import causal, datasets
    >>> days = datasets.load_weather()[["temp_max", "temp_min", "wind"]].diff().dropna()
    >>> found = PC(ci_test=causal.pgmpy_test(days), show_progress=False).fit(days)
    >>> found.skeleton_.has_edge("temp_max", "temp_min")
    True
    """
    if arguments and hasattr(arguments[0], "columns"):
        return _FrameTest(*arguments, **options)
    if not arguments and "X" not in options:
        return _FrameTest(**options)
    return _test_with_data(*arguments, **options)


def _test_with_data(
    X: Hashable,
    Y: Hashable,
    Z: Iterable[Hashable] = (),
    data: pd.DataFrame | None = None,
    significance_level: float = 0.05,
    groups: Table = None,
    time: Table = None,
    as_is: Any = (),
    **unused: object,
) -> bool:
    if data is None:
        raise InputError(
            "This search does not pass its data to the test. Use ci_test=pgmpy_test(data)."
        )
    columns = data[[X, Y, *Z]]
    search = Search(columns, groups, time, as_names("as_is", as_is), _latest_store(len(data)))
    return search.pvalue([0], [1], range(2, columns.shape[1])) >= significance_level


class _FrameTest:
    """After each test, pgmpy may read its `p_value_` and its `effect_size_`.

    The second is the correlation that would have the same p-value.
    """

    def __init__(
        self, data: pd.DataFrame, groups: Table = None, time: Table = None, as_is: Any = ()
    ) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data is a {type(data).__name__}. Pass pgmpy's own pandas frame.")
        self.data = data
        self._search = Search(data, groups, time, as_names("as_is", as_is))

    def __call__(
        self,
        X: Hashable,
        Y: Hashable,
        Z: Iterable[Hashable] = (),
        significance_level: float = 0.05,
        **unused: object,
    ) -> bool:
        """Whether X and Y pass as independent given Z."""
        first, second, *given = map(self._place, [X, Y, *Z])
        pvalue = self._search.pvalue([first], [second], given)
        self.p_value_ = pvalue
        self.effect_size_ = -special.ndtri(max(pvalue / 2, 1e-300)) / np.sqrt(len(self.data))
        return pvalue >= significance_level

    is_independent = __call__

    def _place(self, name: Hashable) -> int:
        if name not in self.data.columns:
            raise InputError(f"{name!r} is not in the frame of pgmpy_test. Pass the search's own.")
        return self.data.columns.get_loc(name)


@cache
def _causal_learn_test() -> type:
    """The class derives from one of causal-learn's, and so is made only when that is wanted."""
    base: Any = CAUSAL_LEARN.load().CIT_Base

    class CausalLearnTest(base):
        def __init__(
            self,
            data: np.ndarray,
            groups: Table = None,
            time: Table = None,
            categorical: Iterable[int] = (),
            as_is: Iterable[int] = (),
            **options: Any,
        ) -> None:
            super().__init__(data, **options)
            categorical, as_is = list(categorical), list(as_is)
            # A cache on disk is checked against a hash of the data's printed form, and no more.
            token = tokenize(data, groups, time, categorical)
            if self.pvalue_cache.setdefault("arguments", token) != token:
                raise InputError(
                    "The cache at cache_path is of other data or options. Delete it, or name "
                    "another file."
                )
            self.check_cache_method_consistent(_NAME, "")
            frame = _as_columns(data, "X")
            frame = frame.astype(dict.fromkeys(frame.columns[categorical], "category"))
            self._search = Search(frame, groups, time, frame.columns[as_is].tolist())

        def __call__(self, X: int, Y: int, condition_set: Iterable[int] | None = None) -> float:
            *columns, key = self.get_formatted_XYZ_and_cachekey(X, Y, condition_set)
            if key not in self.pvalue_cache:
                self.pvalue_cache[key] = self._search.pvalue(*columns)
            return self.pvalue_cache[key]

        def __reduce__(self) -> tuple[object, ...]:
            """A graph holds its test, and a class inside a function has no name to pickle."""
            return _blank_causal_learn_test, (), vars(self)

    return CausalLearnTest


def _blank_causal_learn_test() -> object:
    return object.__new__(_causal_learn_test())


@lru_cache(maxsize=1)
def _latest_store(n_rows: int) -> Store:
    """For hosts that pass each test its own arrays."""
    return Store(n_rows)


def _as_columns(values: ArrayLike, stem: str) -> pd.DataFrame:
    """Named as causal-learn names its nodes: X1, X2 and so on."""
    if np.ndim(values) not in (1, 2):
        raise InputError(f"{stem} has {np.ndim(values)} dimensions. Pass a value or a row per row.")
    frame = pd.DataFrame(values).infer_objects().reset_index(drop=True)
    names = [f"{stem}{j + 1}" for j in range(frame.shape[1])]
    return frame.set_axis([stem] if len(names) == 1 else names, axis=1)
