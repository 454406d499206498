"""A formula's design matrix, for any of the rows, as formulaic gives it on the whole table.

Once the factors are row-wise, only their labels still depend on the other rows. So formulaic lays
the columns out on a few rows that have every label, and keeps that layout for all the others.
"""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from ckt_dask.analysis.regression.formula import Terms
from ckt_dask.analysis.regression.learning import STAGE, Lookup, made_row_wise
from ckt_dask.analysis.regression.scope import Scope
from ckt_dask.analysis.regression.syntax import function_name, parsed, substituted
from ckt_dask.errors import InputError
from ckt_dask.execution.runner import combine, task
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.filling import Filler
from ckt_dask.rows.covariates import MAX_LEVELS
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.tables import Rows, concatenate

_MOST_TERMS = 200
_ROWS_PER_TERM = 3
_SAMPLE_ROWS = 2000
# formulaic holds a few copies of a batch's matrix, and takes milliseconds to start on one.
_BATCH_VALUES = 2_000_000
# With half of a covariate missing, so many fillings leave its coefficient 3% too small.
_FILLINGS = 32


@dataclass(frozen=True)
class Design:
    """Gives rows a constant and then the terms, times `transform`, which makes them orthonormal.

    `codes` has each factor as row-wise code, and `spec` is formulaic's layout of the columns.
    `sample` has the terms for a fair sample of the rows, and can be left out of a task.
    A row whose gaps the `filler` has filled gets the terms' mean over several fillings, since the
    terms of just one would pull their coefficients towards 0.
    """

    scope: Scope
    codes: dict[str, str]
    spec: ModelSpec
    transform: Array
    sample: Array | None = None
    filler: Filler | None = None

    @property
    def names(self) -> list[str]:
        return [self.scope.terms.shown(name) for name in self.spec.column_names]

    def __call__(self, rows: Rows) -> Array:
        out = np.ones((len(rows), 1 + len(self.transform)))
        for batch in self.batches(len(rows)):
            out[batch, 1:] = self._mean_values(rows.take(batch)) @ self.transform
        return out

    def batches(self, n_rows: int) -> Iterator[slice]:
        size = _BATCH_VALUES // (len(self.transform) + len(self.scope.columns))
        for start in range(0, n_rows, size):
            yield slice(start, start + size)

    def values(self, rows: Rows) -> Array:
        """The terms, by (row, term)."""
        factors = _factors(self.scope, self.codes, rows)
        values = np.asarray(_matrix(self.scope, self.spec, factors, len(rows)), float)
        finite = np.isfinite(values).all(axis=0)
        if not finite.all():
            raise _undefined(self.names[finite.argmin()])
        return values

    def _mean_values(self, rows: Rows) -> Array:
        values = self.values(rows)
        filled = np.flatnonzero(rows.has_gaps(range(len(self.scope.columns))).any(axis=1))
        if self.filler is None or not len(filled):
            return values
        some = rows.take(filled)
        total = np.zeros((len(filled), values.shape[1]))
        for draw in range(_FILLINGS):
            total += self.values(self._among_known(self.filler(some, draw), some))
        values = values.copy()
        values[filled] = total / _FILLINGS
        return values

    def _among_known(self, refilled: Rows, rows: Rows) -> Rows:
        """A row keeps its first filling where a lookup has no value for the other."""
        lookups = [own for own in self.scope.learned.values() if isinstance(own, Lookup)]
        if not lookups:
            return refilled
        frame = self.scope.frame(refilled)
        known = np.all([lookup.find(frame) >= 0 for lookup in lookups], axis=0)
        z = np.where(known[:, None], refilled.z, rows.z)
        return replace(rows, z=z, level=np.where(known, refilled.levels, rows.levels))


def design_of(read: PreparedRows, terms: Terms) -> Design:
    """The design of a formula on these rows, whose blocks stay as they are."""
    runner = read.runner
    sample = runner.call(STAGE, _covariates_of, read.sample(_SAMPLE_ROWS))
    scope, codes = made_row_wise(read, Scope.of(read, terms), sample)
    examples = _examples(read, scope, codes, sample)
    codes = {key: _with_whole_labels(scope, code, examples) for key, code in codes.items()}
    spec = _layout(scope, codes, examples, read.n_rows)
    design = Design(scope, codes, spec, np.eye(len(spec.column_names)))
    triangle, n_rows = runner.call(STAGE, _triangle, read.sample_of_levels(), design=design)
    if _lost_terms(triangle).any() and n_rows < read.n_rows:
        # A term such as I(age > 100) may be 0 in the sample alone.
        each = [task(_triangle, block, design=design) for block in read.reading.blocks]
        ((triangle, n_rows),) = runner.compute(STAGE, [combine(_joined_triangles, each)])
    transform = _orthonormalizer(triangle, design.names) * np.sqrt(n_rows)
    values = design.values(sample)
    return replace(design, transform=transform, sample=values, filler=read.reading.filler)


def _covariates_of(rows: Rows) -> Rows:
    return Rows(z=rows.z, y=rows.z[:, :0], position=rows.position, level=rows.level)


def _factors(scope: Scope, codes: dict[str, str], rows: Rows) -> dict[str, Any]:
    frame = scope.frame(rows)
    factors = {key: scope.evaluate(code, frame) for key, code in codes.items()}
    for key, values in factors.items():
        # formulaic would give a missing label the columns of the first one.
        if _is_categorical(values) and _labels(values).isna().any():
            raise _undefined(scope.terms.names[key])
    return factors


def _matrix(scope: Scope, spec: ModelSpec, factors: dict[str, Any], n_rows: int) -> Any:
    with scope.explaining_errors():
        matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n_rows)), context=factors)
        if matrix.ndim != 2 or len(matrix) != n_rows:
            raise ValueError("A term does not have one value for each row")
    return matrix


def _undefined(name: str) -> InputError:
    return InputError(
        f"The term {name} is infinite or undefined for some rows, as the log of 0 is. "
        "Change the term, or leave out those rows."
    )


def _is_categorical(values: Any) -> bool:
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    return isinstance(values, pd.Series | pd.Categorical) and values.dtype.kind == "O"


def _labels(values: Any) -> pd.Series:
    """The values of a categorical factor, before they are turned into columns."""
    return pd.Series(values.__wrapped__ if isinstance(values, FactorValues) else values)


def _examples(read: PreparedRows, scope: Scope, codes: dict[str, str], sample: Rows) -> Rows:
    """A few rows, among which every factor has all its labels."""
    first = sample.take(slice(2))
    unlisted = {}
    for key, values in _factors(scope, codes, first).items():
        # A pandas categorical lists its labels in any rows.
        if _is_categorical(values) and not isinstance(_labels(values).dtype, pd.CategoricalDtype):
            unlisted[key] = codes[key]
    if not unlisted:
        return first
    pick = partial(_one_for_each_label, scope=scope, codes=unlisted)
    each = [task(pick, [block]) for block in read.reading.blocks]
    (examples,) = read.runner.compute(STAGE, [combine(pick, each)])
    return examples


def _one_for_each_label(parts: list[Rows], scope: Scope, codes: dict[str, str]) -> Rows:
    rows = concatenate([_covariates_of(part) for part in parts])
    if not len(rows):
        return rows
    picked = np.zeros(len(rows), bool)
    for key, values in _factors(scope, codes, rows).items():
        is_first = ~_labels(values).duplicated().to_numpy()
        _check_labels(scope.terms.names[key], is_first.sum())
        picked |= is_first
    return rows.take(picked)


def _check_labels(factor: str, n_labels: int) -> None:
    if n_labels > MAX_LEVELS:
        raise InputError(
            f"The term {factor} has over {MAX_LEVELS:,} labels, and a formula may have up to "
            f"{_MOST_TERMS} terms. Merge the labels, or use the column as a number."
        )


def _with_whole_labels(scope: Scope, code: str, examples: Rows) -> str:
    """Numbers are all read as floats, but a label is to be called 2, and not 2.0."""
    call = parsed(code)
    if not isinstance(call, ast.Call) or function_name(call) != "C" or not call.args:
        return code
    argument = ast.unparse(call.args[0])
    labels = _labels(scope.evaluate(argument, scope.frame(examples)))
    if labels.dtype.kind != "f" or not ((labels % 1 == 0) & (labels.abs() < 2**63)).all():
        return code
    return substituted(call, {call.args[0]: f"np.asarray({argument}).astype('int64')"})


def _layout(scope: Scope, codes: dict[str, str], examples: Rows, n_rows: int) -> ModelSpec:
    """Refuse too many terms first by arithmetic, since even their names may fill the memory."""
    factors = _factors(scope, codes, examples)

    def laid_out(formula: SimpleFormula) -> ModelSpec:
        spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")
        return _matrix(scope, spec, factors, len(examples)).model_spec

    widths = {}
    for key, values in factors.items():
        if _is_categorical(values):
            _check_labels(
                scope.terms.names[key], len(_labels(values).astype("category").cat.categories)
            )
        beside_constant = SimpleFormula(
            [Term([Factor("1", eval_method="literal")]), Term([Factor(key)])]
        )
        widths[key] = len(laid_out(beside_constant).column_names) - 1
    with_reference = {key for key, values in factors.items() if _has_reference(values)}
    fewest = _fewest_columns(scope.terms.formula, widths, with_reference)
    if fewest > _MOST_TERMS:
        raise _too_many(f"at least {fewest:,}", n_rows)
    spec = laid_out(scope.terms.formula)
    if not 0 < len(spec.column_names) <= min(_MOST_TERMS, n_rows / _ROWS_PER_TERM):
        raise _too_many(f"{len(spec.column_names):,}", n_rows)
    return spec


def _has_reference(values: Any) -> bool:
    """Whether the factor gives up one column beside a constant."""
    if isinstance(values, FactorValues):
        return values.__formulaic_metadata__.spans_intercept
    return _is_categorical(values)


def _fewest_columns(
    formula: SimpleFormula, widths: dict[str, int], with_reference: set[str]
) -> int:
    """A lower bound on the columns, from each factor's `widths` beside a constant.

    Each term adds at least the product of its factors' widths. And the columns span every
    combination of one term's labels, those of reference included.
    """
    added = 0
    spanned = 0
    for term in formula:
        keys = [factor.expr for factor in term.factors if factor.expr in widths]
        added += prod(widths[key] for key in keys)
        spanned = max(spanned, prod(widths[key] + (key in with_reference) for key in keys))
    return max(added, spanned)


def _too_many(n_terms: str, n_rows: int) -> InputError:
    return InputError(
        f"The formula has {n_terms} terms for {n_rows:,} rows. It may have up to {_MOST_TERMS}, "
        "with three rows for each. Use fewer terms or labels."
    )


def _triangle(rows: Rows, design: Design) -> tuple[Array, int]:
    """The square R of the QR decomposition of the rows' terms, and the number of rows."""
    triangle = np.zeros(design.transform.shape)
    for batch in design.batches(len(rows)):
        stacked = np.vstack([triangle, design.values(rows.take(batch))])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle, len(rows)


def _joined_triangles(parts: list[tuple[Array, int]]) -> tuple[Array, int]:
    triangles, sizes = zip(*parts, strict=True)
    return np.asarray(np.linalg.qr(np.vstack(triangles), mode="r")), sum(sizes)


def _with_unit_columns(triangle: Array) -> tuple[Array, Array]:
    """The triangle with columns of length 1 or 0, and the lengths that they had."""
    lengths = np.hypot.reduce(triangle, axis=0, initial=0.0)
    return triangle / np.where(lengths > 0, lengths, 1), lengths


def _lost_terms(triangle: Array) -> Array:
    """Marks the terms that follow from those before them."""
    unit, _ = _with_unit_columns(triangle)
    return np.abs(np.diag(unit)) <= 1e-10


def _orthonormalizer(triangle: Array, names: list[str]) -> Array:
    unit, lengths = _with_unit_columns(triangle)
    lost = _lost_terms(triangle)
    if not lost.any():
        return np.linalg.inv(unit) / lengths[:, None]
    j = int(lost.argmax())
    if not lengths[j]:
        raise InputError(
            f"The term {names[j]} is 0 in every complete row, so it has no coefficient. Leave "
            "it out, or merge the labels that do not occur together."
        )
    parts = np.abs(np.linalg.solve(unit[:j, :j], unit[:j, j]))
    others = [names[i] for i in np.flatnonzero(parts > 1e-6)]
    raise InputError(
        f"The terms are collinear: {names[j]} follows from {', '.join(others[:6])}, so their "
        "coefficients cannot be told apart. Leave one of them out of the formula."
    )
