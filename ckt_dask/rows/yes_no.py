"""Answers of Yes and No, or True and False. Yes is the higher value, whatever its code."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.loops.compiled import Array
from ckt_dask.rows.non_answers import suspected_labels

TRUE_WORDS, FALSE_WORDS = ("true", "yes"), ("false", "no")
# What such a variable's two values are called, whichever way they were spelled.
ANSWERS = "No (False)", "Yes (True)"
# A label may repeat its code, as "1. Yes" and "Yes (1)" do.
_WORD = re.compile(r"[\W\d]*([a-z]+)[\W\d]*")


def truth_of(label: object) -> bool | None:
    """None for a label that is neither."""
    match = _WORD.fullmatch(str(label).lower())
    word = match[1] if match else ""
    return True if word in TRUE_WORDS else False if word in FALSE_WORDS else None


def truths(column: pd.Series) -> Array | None:
    """1, 0 and NaN, if a column that is not of numbers has only such answers."""
    if column.dtype.kind in "iufmM":
        return None
    codes, labels = pd.factorize(column)
    each = []
    for label in labels:
        if (truth := truth_of(label)) is None:
            return None
        each.append(truth)
    return np.array([*each, np.nan])[codes] if each else None


def no_and_yes(labels: Iterable[Any]) -> tuple[Any, Any] | None:
    """Those two of a scale's labels, if all its others give no answer, as "Refused" does not."""
    labels = list(labels)
    suspects = suspected_labels([str(label) for label in labels])
    answers = [label for label in labels if str(label) not in suspects]
    by_truth = {truth_of(label): label for label in answers}
    if len(answers) != 2 or set(by_truth) != {False, True}:
        return None
    return by_truth[False], by_truth[True]


def with_yes_above_no(categories: Iterable[Any]) -> list[Any]:
    """An ordered variable's categories, lowest first."""
    order = list(categories)
    if both := no_and_yes(order):
        lower, higher = sorted(map(order.index, both))
        order[lower], order[higher] = both
    return order
