"""Refuse values that could be read in two ways, and say how to choose each."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ckt_dask.errors import InputError
from ckt_dask.files.options import format_as_is, format_option
from ckt_dask.files.values.inference import MANY_LEVELS
from ckt_dask.rows.codes import Profile, describe_codes, spelled
from ckt_dask.rows.non_answers import Labels, is_non_answer

_MOST_DESCRIBED = 3
# The label of a code that caps its scale, such as "97 or more".
_CAP = re.compile(r"\d *\+|\b(more|over|above|older|less|under|below)\b", re.IGNORECASE)


def profile_of_categories(rows: Mapping[object, int], labels: Labels) -> Profile:
    """That of the numbers which ordered categories spell, or which a file's `labels` stand for."""
    known = {label: code for code, label in labels.items()}
    names = np.array([known.get(str(category), str(category)) for category in rows], object)
    codes = pd.to_numeric(names, errors="coerce").astype(float)
    return Profile.of_counts(codes, np.array([*rows.values()], float))


def refuse_codes(
    found: Mapping[str, Sequence[str]], labels: Mapping[str, Labels], later: bool
) -> None:
    """`found` has each column's suspected codes. One refusal covers them all.

    In Python, the methods that take `later` rows have no options for reading them.
    """
    named = {name: _labels_by_code(labels.get(name, {})) for name in found}
    found = {
        name: [code for code in codes if not _CAP.search(named[name].get(code, ""))]
        for name, codes in found.items()
    }
    columns = [name for name in found if found[name]]
    if not columns:
        return
    sentences = [
        describe_codes(name, [_with_label(code, named[name]) for code in found[name]])
        for name in columns[:_MOST_DESCRIBED]
    ]
    if more := len(columns) - len(sentences):
        sentences.append(f"So do {more:,} more.")
    words = dict.fromkeys(_as_missing(name, code) for name in columns for code in found[name])
    drop = format_option("missing", list(words))
    keep = format_as_is(columns)
    if later:
        drop = f"{drop.rpartition(' (ReadOptions')[0]}, or in Python replace them with NaN"
        keep = f"{keep.rpartition(' (as_is')[0]}, or in Python fit with as_is={columns!r}"
    raise InputError(
        f"{' '.join(sentences)} To drop such values, add {drop}. To keep them as data, add {keep}."
    )


def refuse_numbers_as_text(name: str, levels: Collection[object]) -> None:
    """Refuse a frame's covariate whose levels are measurements, as Dask makes of Decimal objects.

    Whole numbers as text are taken for labels, unless a non-answer explains why they are text.
    """
    words = [str(level) for level in levels]
    decimals = [word for word in words if re.fullmatch(r"-?\d+\.\d+", word)]
    others = [word for word in words if not re.fullmatch(r"-?\d+(\.\d+)?", word)]
    n_numbers = len(words) - len(others)
    if n_numbers < max(MANY_LEVELS, len(others)):
        return
    if decimals or (others and all(map(is_non_answer, others))):
        raise InputError(
            f"Column {name!r} holds numbers as text, so each would be a category of its own. "
            "Convert it with .astype(float), or with pandas.to_numeric(..., errors='coerce') if "
            f"some cells are words. If they are labels, pass categorical=[{name!r}]."
        )


def _labels_by_code(labels: Labels) -> dict[str, str]:
    return {spelled(code): label for code, label in labels.items() if label != spelled(code)}


def _with_label(code: str, labels: Mapping[str, str]) -> str:
    return f"{code} ({labels[code]!r})" if code in labels else code


def _as_missing(name: str, code: str) -> str:
    """A small number may well be an answer in the other columns. A hyphen would begin a flag."""
    return f"{name}={code}" if re.fullmatch(r"-?\d|\d\d|-.*e.*", code) else code
