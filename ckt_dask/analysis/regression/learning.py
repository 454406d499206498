"""Make a formula row-wise, by learning once from the whole table whatever else it needs.

Each part of a factor that is not row-wise gives way to one of four things:

- `center(x)` and `scale(x)` to a mean and a deviation, from sums over the blocks;
- another transform of formulaic's, such as `bs(x, df=5)`, to itself with its state;
- a summary, such as `x.min()`, to its value;
- anything else, such as `x.rank()`, to a table of its value for each distinct row of its columns.

The last three are found in one task, which holds only the columns that the part names. With counts,
the whole table is the expanded one.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import Delayed
from formulaic.transforms import TRANSFORMS

from ckt_dask.analysis.regression.scope import Scope
from ckt_dask.analysis.regression.syntax import (
    aliases_in,
    function_name,
    is_stateful,
    learned_name,
    parsed,
    parts_to_learn,
    substituted,
)
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows

STAGE = "Surveying"
# The rows times the columns, going in and coming out, that one task may hold. A spline's
# recurrence takes a few times as much as it returns, so this keeps the task to about 1 GB.
MOST_GATHERED_VALUES = 30_000_000
# A lookup travels with every block's task, and so should be no larger than a block.
MOST_LOOKUP_VALUES = 1_000_000
_TRIAL_ROWS = 200
# What each function subtracts from the number of rows in its variance, if it divides at all.
_LOST_DEGREES = {"center": None, "scale": 1, "standardize": 0}
_COUNT = "count"


@dataclass(frozen=True)
class _Standardizer:
    mean: float
    deviation: float

    def __call__(self, values: Any) -> Array:
        return (np.asarray(values) - self.mean) / self.deviation


@dataclass(frozen=True)
class _Transform:
    """A transform of formulaic's, which fills its `state` in the first call and then keeps it."""

    name: str
    state: dict[str, Any] = field(default_factory=dict)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if self.name == "bs" and self.state:
            # All the rows lie within the bounds, but another filling of a gap need not.
            keywords.setdefault("extrapolation", "clip")
        # This keyword is the documented protocol of formulaic's stateful transforms.
        return TRANSFORMS[self.name](*arguments, _state=self.state, **keywords)


@dataclass(frozen=True)
class Lookup:
    """The `values` of some code for each of the distinct rows in `keys`."""

    keys: pd.DataFrame
    values: Any

    def __call__(self, *columns: pd.Series) -> Any:
        frame = pd.concat(columns, axis=1)
        return _taken(self.values, self.find(frame))

    def find(self, frame: pd.DataFrame) -> Array:
        """Each row's number among the keys, or -1."""
        numbered = self.keys.assign(number=np.arange(len(self.keys)))
        matched = frame[list(self.keys)].merge(numbered, how="left")
        return matched["number"].fillna(-1).to_numpy(np.int64)


class _Moments(NamedTuple):
    n_rows: float
    mean: float
    squared_deviations: float


def made_row_wise(read: PreparedRows, scope: Scope, sample: Rows) -> tuple[Scope, dict[str, str]]:
    """The scope with all that the factors need, and their row-wise code.

    The `sample` only shows the shapes of values. The blocks are passed over once for each depth at
    which parts are nested, and not at all if the formula is row-wise already.
    """
    codes = scope.terms.codes
    trial = scope.frame(sample.take(slice(None, None, len(sample) // _TRIAL_ROWS + 1)))
    while True:
        trees = {key: parsed(code) for key, code in codes.items()}
        parts = {part: key for key, tree in trees.items() for part in parts_to_learn(tree)}
        if not parts:
            return scope, codes
        tasks = {}
        for part, key in parts.items():
            if ast.unparse(part) not in tasks:
                tasks[ast.unparse(part)] = _learning(read, scope, part, trial, key)
        found = dict(zip(tasks, read.runner.compute(STAGE, list(tasks.values())), strict=True))
        names = {code: learned_name(len(scope.learned) + j) for j, code in enumerate(found)}
        learned = {names[code]: value for code, value in found.items()}
        scope = replace(scope, learned=scope.learned | learned)
        uses = {}
        for part in parts:
            name = names[ast.unparse(part)]
            uses[part] = _use(part, name, learned[name])
        codes = {key: substituted(tree, uses) for key, tree in trees.items()}


def _use(part: ast.expr, name: str, learned: Any) -> str:
    """The code that takes the part's place, given what was learned and its `name`."""
    if isinstance(learned, Lookup):
        return f"{name}({', '.join(learned.keys)})"
    if isinstance(part, ast.Call) and is_stateful(part):
        return ast.unparse(ast.Call(ast.Name(name), part.args, part.keywords))
    return name


def _learning(
    read: PreparedRows, scope: Scope, part: ast.expr, trial: pd.DataFrame, key: str
) -> Delayed:
    """The task that learns a part of the factor with this `key`."""
    blocks = read.reading.blocks
    function = function_name(part)
    if function in _LOST_DEGREES and (argument := _lone_column(scope, part, trial)):
        moments = [task(_moments, block, scope=scope, code=argument) for block in blocks]
        return task(_standardizer, moments, lost_degrees=_LOST_DEGREES[function])
    code = ast.unparse(part)
    aliases = aliases_in(part)
    factor = scope.terms.names[key]
    _, n_rows = read.reading.row_counts(read.n_rows)
    _check_room(factor, n_rows, len(aliases) + _width(scope, code, trial))
    pieces = [task(_counted_columns, block, scope=scope, aliases=aliases) for block in blocks]
    if is_stateful(part):
        return task(_learn_state, pieces, scope=scope, code=code)
    return task(_learn_values, pieces, scope=scope, code=code, factor=factor)


def _lone_column(scope: Scope, call: ast.expr, trial: pd.DataFrame) -> str | None:
    """The code of a call's argument, if it has only one, and that is a column of numbers."""
    if not isinstance(call, ast.Call) or len(call.args) != 1 or call.keywords:
        return None
    code = ast.unparse(call.args[0])
    values = np.asarray(scope.evaluate(code, trial))
    return code if values.ndim == 1 and values.dtype.kind in "biuf" else None


def _width(scope: Scope, code: str, trial: pd.DataFrame) -> int:
    try:
        values = scope.evaluate(code, trial)
    except InputError:
        # The trial's rows may just be too few. If not, the whole table gives the same error.
        return 1
    return _n_columns(values)


def _n_columns(values: Any) -> int:
    if isinstance(values, dict):
        return len(values)
    return int(np.prod(getattr(values, "shape", ())[1:]))


def _check_room(factor: str, n_rows: int, width: int) -> None:
    if n_rows * width > MOST_GATHERED_VALUES:
        raise InputError(
            f"The term {factor} needs all the rows at once, and {n_rows:,} rows of {width:,} "
            f"columns are over the limit of {MOST_GATHERED_VALUES:,} values. Write out what it "
            "would learn, as in I(year - 1990), poly(age, 2, raw=True) or bs(age, knots=[40, 60], "
            "lower_bound=18, upper_bound=99), or add it to the table as a column. center(age) and "
            "scale(age) have no limit."
        )


def _moments(rows: Rows, scope: Scope, code: str) -> _Moments:
    if not len(rows):
        return _Moments(0.0, 0.0, 0.0)
    values = np.asarray(scope.evaluate(code, scope.frame(rows)), float)
    counts = np.ones(len(rows)) if rows.multiplicity is None else rows.multiplicity
    with np.errstate(all="ignore"):
        mean = np.average(values, weights=counts)
        return _Moments(counts.sum(), mean, counts @ (values - mean) ** 2)


def _standardizer(blocks: list[_Moments], lost_degrees: int | None) -> _Standardizer:
    sizes, means, within = np.array(blocks).T
    with np.errstate(all="ignore"):
        mean = np.average(means, weights=sizes)
        squares = within.sum() + sizes @ (means - mean) ** 2
    if lost_degrees is None:
        return _Standardizer(mean, 1.0)
    return _Standardizer(mean, np.sqrt(squares / (sizes.sum() - lost_degrees)))


def _counted_columns(rows: Rows, scope: Scope, aliases: list[str]) -> pd.DataFrame:
    frame = scope.frame(rows, aliases)
    if rows.multiplicity is not None:
        frame[_COUNT] = rows.multiplicity
    return frame


def _whole_table(pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """The expanded table. It is sorted, so that the order of the blocks' rows changes nothing."""
    table = pd.concat(pieces, ignore_index=True)
    aliases = [name for name in table if name != _COUNT]
    table = table.sort_values(aliases, ignore_index=True)
    if _COUNT not in table:
        return table
    # A copy may stand for a fraction, but a row's copies now lie together and add up to its count.
    ends = np.floor(table.pop(_COUNT).to_numpy().cumsum() + 0.5).astype(np.int64)
    return _taken(table, np.repeat(np.arange(len(table)), np.diff(ends, prepend=0)))


def _learn_state(pieces: list[pd.DataFrame], scope: Scope, code: str) -> _Transform:
    call = parsed(code)
    transform = _Transform(function_name(call))
    own = learned_name(len(scope.learned))
    learner = replace(scope, learned=scope.learned | {own: transform})
    learner.evaluate(_use(call, own, transform), _whole_table(pieces))
    return transform


def _learn_values(pieces: list[pd.DataFrame], scope: Scope, code: str, factor: str) -> Any:
    """The code's value on the whole table: a `Lookup` if it has one for each row."""
    table = _whole_table(pieces)
    learned = scope.evaluate(code, table)
    if _has_rows(learned, len(table)):
        learned = _lookup(table, learned, factor)
    # Sums in another order differ by rounding, in proportion to what is summed.
    numbers = table.select_dtypes("number").to_numpy(float)
    rounding = 1e-13 * np.abs(numbers).max(initial=0)
    for other in _in_other_orders(table):
        expected = learned
        if isinstance(learned, Lookup):
            expected = _taken(learned.values, learned.find(other))
        if not _agree(scope.evaluate(code, other), expected, rounding):
            raise InputError(
                f"The term {factor} depends on the order of the rows, or on chance, and a fit does "
                "not keep their order. Add it to the table as a column, and name that."
            )
    return learned


def _has_rows(values: Any, n_rows: int) -> bool:
    if isinstance(values, list):
        return len(values) == n_rows
    return getattr(values, "shape", ())[:1] == (n_rows,)


def _lookup(table: pd.DataFrame, values: Any, factor: str) -> Lookup:
    first = np.flatnonzero(~table.duplicated())
    width = table.shape[1] + _n_columns(values)
    if len(first) * width > MOST_LOOKUP_VALUES:
        raise InputError(
            f"The term {factor} may depend on the other rows, so its value is kept for each "
            f"distinct row of its columns. Those are {len(first):,}, and the limit is "
            f"{MOST_LOOKUP_VALUES // width:,}. Add it to the table as a column, and name that."
        )
    return Lookup(_taken(table, first), _taken(values, first))


def _in_other_orders(table: pd.DataFrame) -> Iterator[pd.DataFrame]:
    yield _taken(table, np.arange(len(table))[::-1])
    yield _taken(table, np.random.default_rng(0).permutation(len(table)))


def _taken(values: Any, index: Array) -> Any:
    """Some rows, numbered afresh: pandas lines columns up by their index."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.iloc[index].reset_index(drop=True)
    if isinstance(values, list):
        return [values[row] for row in index]
    return values[index]


def _agree(one: Any, other: Any, rounding: float) -> bool:
    one = np.asarray(one)
    other = np.asarray(other)
    if one.shape != other.shape:
        return False
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        return bool(np.allclose(one, other, rtol=1e-9, atol=rounding, equal_nan=True))
    return pd.Series(one.ravel()).equals(pd.Series(other.ravel()))
