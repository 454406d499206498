"""Read a formula: its terms, the columns that it names, and each factor as Python code.

formulaic parses the formula, but never sees a column's name inside Python code. There it would
take `CD4+` and `CD4-` for one name, and a column called Sum for a contrast. So the code of a factor
calls the columns by aliases, and the factor keeps the name that formulaic would give it.
"""

import ast
import re
from dataclasses import dataclass, replace

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from ckt_dask.analysis.regression.syntax import (
    alias_of,
    column_nodes,
    function_name,
    parsed,
    substituted,
)
from ckt_dask.errors import InputError

_EXAMPLE = "'age + sex + age:sex'"
# A string is matched only so that a backtick inside it is passed over.
_STRING_OR_QUOTED_NAME = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")
_QUOTED_NAME = re.compile(r"\bquoted_(\d+)_\b")


@dataclass(frozen=True)
class Terms:
    """A parsed formula.

    Attributes
    ----------
    formula : the terms, in which each factor is a key of `names` and `codes`.
    names : each factor as the table of coefficients shows it.
    codes : each factor as Python, in which a column is called by `alias_of` its number.
    columns : the columns that the formula names.
    categories : those that it takes only as labels.
    types : the table's columns with no rows, which tell the order of labels, and truth values.
    """

    text: str
    formula: SimpleFormula
    names: dict[str, str]
    codes: dict[str, str]
    columns: list[str]
    categories: list[str]
    types: pd.DataFrame | None = None

    @classmethod
    def of(cls, text: object) -> "Terms":
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"formula={text!r} is not valid. Pass text such as {_EXAMPLE}.")
        reader = _Reader(text)
        try:
            formula = reader.read()
        except (FormulaicError, SyntaxError) as error:
            raise InputError(
                f"The formula {text!r} cannot be read: {first_line(error)} Write it as in "
                f"{_EXAMPLE}, with backticks around a name that has spaces."
            ) from None
        if not len(formula):
            raise InputError(f"The formula {text!r} has no terms. Write it as in {_EXAMPLE}.")
        reader.check_names()
        categories = [name for name in reader.columns if name not in reader.not_only_labels]
        return cls(text, formula, reader.names, reader.codes, reader.columns, categories)

    def with_types(self, types: pd.DataFrame) -> "Terms":
        return replace(self, types=types)

    def shown(self, name: str) -> str:
        """The name of one of formulaic's columns, with the factors' names in place of keys."""
        return re.sub("\0[0-9]+\0", lambda key: self.names[key[0]], name)


def first_line(error: Exception) -> str:
    lines = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines() or [type(error).__name__]
    return lines[0].rstrip(".") + "."


class _Reader:
    """Collects the factors and the columns of one formula."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: dict[str, str] = {}
        self.codes: dict[str, str] = {}
        self.columns: list[str] = []
        self.not_only_labels: set[str] = set()
        self._keys: dict[str, str] = {}
        self._quoted: list[str] = []
        # What a column must not be called, since the formula also means something else by it.
        self._taken: set[str] = set()

    def read(self) -> SimpleFormula:
        formula = Formula(self._without_backticks_in_python())
        if not isinstance(formula, SimpleFormula):
            raise InputError(
                f"The formula {self.text!r} has several parts. The two variables go in between "
                f"(--between), so give only the terms, as in {_EXAMPLE}."
            )
        return SimpleFormula([Term(map(self._keyed, term.factors)) for term in formula])

    def check_names(self) -> None:
        clashes = [name for name in self.columns if name in self._taken]
        if "`1`" in self.text:
            clashes.append("1")
        if clashes:
            raise InputError(
                f"In the formula {self.text!r}, {clashes[0]!r} is both a column and a function or "
                "a constant. Rename the column."
            )

    def _without_backticks_in_python(self) -> str:
        pieces = []
        done = 0
        for token in tokenize(self.text):
            if token.kind is Token.Kind.PYTHON:
                start = self.text.index(token.token, token.source_start)
                pieces.append(self.text[done:start])
                pieces.append(_STRING_OR_QUOTED_NAME.sub(self._unquoted, token.token))
                done = start + len(token.token)
        return "".join(pieces) + self.text[done:]

    def _unquoted(self, match: re.Match[str]) -> str:
        name = match[1]
        if name is None:
            return match[0]
        if name not in self._quoted:
            self._quoted.append(name)
        return f" quoted_{self._quoted.index(name)}_ "

    def _keyed(self, factor: Factor) -> Factor:
        """The factor as a key, by which formulaic looks up values that are given to it."""
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            return factor
        if factor.expr not in self._keys:
            # No label holds this character, so a key can be found again in a term's name.
            key = f"\0{len(self._keys)}\0"
            self._keys[factor.expr] = key
            if factor.eval_method is Factor.EvalMethod.LOOKUP:
                self.names[key] = factor.expr
                self.codes[key] = self._alias(factor.expr, as_label=False)
            else:
                self.names[key] = _QUOTED_NAME.sub(self._requoted, factor.expr)
                self.codes[key] = self._with_aliases(factor.expr)
        return Factor(self._keys[factor.expr], eval_method="lookup")

    def _requoted(self, match: re.Match[str]) -> str:
        return f"`{self._quoted[int(match[1])]}`"

    def _with_aliases(self, code: str) -> str:
        tree = parsed(code)
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        self._taken.update(map(function_name, calls))
        labelling = [call for call in calls if function_name(call) in ("C", "hashed")]
        labels = [call.args[0] for call in labelling if call.args]
        aliases = {}
        for node, name in column_nodes(tree).items():
            if quoted := _QUOTED_NAME.fullmatch(name):
                name = self._quoted[int(quoted[1])]
            aliases[node] = self._alias(name, as_label=node in labels)
        return substituted(tree, aliases)

    def _alias(self, name: str, as_label: bool) -> str:
        if name not in self.columns:
            self.columns.append(name)
        if not as_label:
            self.not_only_labels.add(name)
        return alias_of(self.columns.index(name))
