"""From a formula to the columns that it names, and to its terms' values for any block of rows."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.filling import Filler
from ckt_dask.rows.columns import label_key
from ckt_dask.rows.covariates import Covariates
from ckt_dask.rows.tables import Rows

_MOST_TERMS, _BATCH_ROWS = 200, 131_072
# With half of a covariate missing, so many fillings leave its coefficient 3% too small.
_FILLINGS = 32
# Names that a formula may use without calling them, and that are no columns.
_BUILT_IN = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff", "int", "float", "bool"}
_EXAMPLE = "'age + sex + age:sex'"


@dataclass(frozen=True)
class Terms:
    """A parsed formula, the `columns` that it names, and those that it takes as `categories`."""

    text: str
    formula: SimpleFormula
    columns: list[str]
    categories: list[str]

    @classmethod
    def of(cls, text: object) -> "Terms":
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"formula={text!r} is not valid. Pass text such as {_EXAMPLE}.")
        try:
            formula = Formula(text)
            if not isinstance(formula, SimpleFormula):
                raise InputError(
                    f"The formula {text!r} has several parts. The two variables go in between "
                    f"(--between), so give only the terms, as in {_EXAMPLE}."
                )
            found = [_names(factor) for term in formula for factor in term.factors]
        except (FormulaicError, SyntaxError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {_first_line(error)} Write it as in "
                f"{_EXAMPLE}, with backticks around a name that has spaces."
            ) from None
        if not len(formula):
            raise InputError(f"The formula {text!r} has no terms. Write it as in {_EXAMPLE}.")
        columns, categories = ([*dict.fromkeys(n for f in found for n in f[i])] for i in range(2))
        _check_names(text, columns)
        return cls(text, formula, columns, categories)


def _names(factor: Any) -> tuple[list[str], list[str]]:
    """The columns in a factor, and those that it passes to C() as they are."""
    if factor.eval_method.value != "python":
        return [factor.expr] * (factor.eval_method.value == "lookup"), []
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        quoted[name := f"_quoted_{len(quoted)}"] = match[1] or match[3]
        return name

    code = re.sub(r"`([^`]+)`|\bQ\((['\"])(.+?)\2\)", alias, factor.expr)
    nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {id(call.func) for call in calls}
    names = [n for n in nodes if isinstance(n, ast.Name) and id(n) not in called]
    coded = {
        id(call.args[0]) for call in calls if getattr(call.func, "id", "") == "C" and call.args
    }
    # Where only a module, a contrast or a type can stand. Elsewhere Treatment is a column.
    ours = {id(node.value) for node in nodes if isinstance(node, ast.Attribute | ast.keyword)}
    for call in calls:
        if getattr(call.func, "id", "") == "C":
            ours |= set(map(id, call.args[1:]))
        elif getattr(call.func, "attr", "") == "astype":
            ours |= set(map(id, call.args))
    names = [n for n in names if not (n.id in _BUILT_IN and id(n) in ours)]
    columns = {id(n): quoted.get(n.id, n.id) for n in names}
    return list(columns.values()), [name for key, name in columns.items() if key in coded]


def _check_names(text: str, columns: list[str]) -> None:
    """Refuse a column whose name formulaic would also take for something of its own."""
    called = re.findall(r"(?<![\w.`])(\w+)\(", text)
    in_python = re.findall(r"[({][^(){}]*`(None|True|False)`", text)
    clashes = [name for name in columns if name in called] + in_python + ["1"] * ("`1`" in text)
    if clashes:
        raise InputError(
            f"In the formula {text!r}, {clashes[0]!r} is both a column and a function or a "
            "constant. Rename the column."
        )


def _first_line(error: Exception) -> str:
    return re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0].rstrip(".") + "."


@dataclass(frozen=True)
class Design:
    """Gives rows a constant and then the terms, times `transform`, which makes them orthonormal.

    `used` marks the levels that have complete rows. `sample` has the terms for some of the rows.
    A row whose gaps the `filler` has filled gets the terms' mean over several fillings, since the
    terms of just one would pull their coefficients towards 0.
    """

    text: str
    spec: Any
    covariates: Covariates
    used: Array
    transform: Array
    sample: Array | None = None
    filler: Filler | None = None

    @classmethod
    def of(
        cls, sample: Rows, terms: Terms, covariates: Covariates, used: Array, whole: bool
    ) -> "Design":
        """Unless the sample is the `whole` table in one block, terms are evaluated in parts."""
        frame = _frame(sample, covariates, used)
        matrix = _evaluate(terms.text, terms.formula, frame)
        values = np.asarray(matrix, float)
        design = cls(terms.text, matrix.model_spec, covariates, used, np.eye(values.shape[1]))
        if not 0 < len(design.names) <= min(_MOST_TERMS, len(sample) / 3):
            raise InputError(
                f"The formula has {len(design.names):,} terms for {len(sample):,} rows. It may "
                f"have up to {_MOST_TERMS}, with three rows for each. Use fewer terms or labels."
            )
        design.check_finite(values)
        half = np.arange(len(sample)) % 3 == 0
        if not whole and not np.allclose(design.values(sample.take(half)), values[half], 1e-9, 0):
            raise InputError(
                f"A term of {terms.text!r} depends on the other rows, as age.mean() does, and a "
                "large table is read in parts. Use center(age) or scale(age), or write the number."
            )
        transform = _orthonormal(values, design.names)
        return replace(design, transform=transform, sample=values[:: len(values) // 2000 + 1])

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    def __call__(self, rows: Rows) -> Array:
        out = np.ones((len(rows), 1 + len(self.transform)))
        for start in range(0, len(rows), _BATCH_ROWS):
            run = slice(start, start + _BATCH_ROWS)
            out[run, 1:] = self._mean_values(rows.take(run)) @ self.transform
        return out

    def _mean_values(self, rows: Rows) -> Array:
        values = self.values(rows)
        gaps = rows.has_gaps(range(len(self.covariates.columns)))
        filled = np.flatnonzero(gaps.any(axis=1))
        if self.filler is None or not len(filled):
            return values
        some = rows.take(filled)
        values = values.copy()
        values[filled] = sum(self.values(self.filler(some, draw)) for draw in range(_FILLINGS))
        values[filled] /= _FILLINGS
        return values

    def values(self, rows: Rows) -> Array:
        values = np.asarray(
            _evaluate(self.text, self.spec, _frame(rows, self.covariates, self.used)), float
        )
        self.check_finite(values)
        return values

    def check_finite(self, values: Array) -> None:
        if not np.isfinite(values).all():
            name = self.names[np.isfinite(values).all(axis=0).argmin()]
            raise InputError(
                f"The term {name} is infinite or undefined for some rows, as the log of 0 is. "
                "Change the term, or leave out those rows."
            )


def _evaluate(text: str, formula: Any, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"):
            return formula.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(
            f"The formula {text!r} cannot be evaluated: {_first_line(error)} It may use its "
            "columns, NumPy as np, and formulaic's own functions."
        ) from None


def _frame(rows: Rows, covariates: Covariates, used: Array) -> pd.DataFrame:
    """The covariates, with dates in days since 1970, and categories in the fit's order."""
    out = {own.name: own.shown(rows.z[:, axis]) for axis, own in enumerate(covariates.numeric)}
    for j, (own, codes) in enumerate(
        zip(covariates.categorical, covariates.level_codes().T, strict=True)
    ):
        labels = list(dict.fromkeys(label_key(level[j]) for level in covariates.levels))
        kept = np.unique(codes[used])
        out[own.name] = pd.Categorical.from_codes(
            np.searchsorted(kept, codes)[rows.levels], _as_written([labels[code] for code in kept])
        )
    return pd.DataFrame(out, index=pd.RangeIndex(len(rows)))


def _as_written(labels: list[str]) -> list[Any]:
    """Numbers and truth values as such, from a file as from a frame, so that `sex == 2` holds."""
    if set(labels) <= {"True", "False"}:
        return [label == "True" for label in labels]
    for kind in (int, float):
        with suppress(ValueError):
            if all(label_key(kind(label)) == label for label in labels):
                return [kind(label) for label in labels]
    return labels


def _orthonormal(values: Array, names: list[str]) -> Array:
    size = np.abs(values).max(axis=0)
    triangle = np.asarray(np.linalg.qr(values / np.where(size > 0, size, 1), mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    if (lost := np.abs(np.diag(triangle)) <= 1e-10 * lengths).any():
        j = int(lost.argmax())
        if not size[j]:
            raise InputError(
                f"The term {names[j]} is 0 in every complete row, so it has no coefficient. Leave "
                "it out, or merge the labels that do not occur together."
            )
        parts = np.abs(np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * lengths[:j])
        others = [names[i] for i in np.flatnonzero(parts > 1e-6 * lengths[j])]
        raise InputError(
            f"The terms are collinear: {names[j]} follows from {', '.join(others[:6])}, so their "
            "coefficients cannot be told apart. Leave one of them out of the formula."
        )
    return np.linalg.inv(triangle) / size[:, None] * np.sqrt(len(values))
