"""Checks of users' parameters, each with a message that says what would be valid."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from ckt_dask.errors import InputError

Seed = int | np.random.Generator | np.random.RandomState | None


def check_number(
    name: str, value: object, low: float, high: float = np.inf, word: str = ""
) -> None:
    """Accept a finite number in (low, high], or the one word."""
    if word and isinstance(value, str) and value == word:
        return
    if not (isinstance(value, Real) and low < float(value) <= high and np.isfinite(float(value))):
        span = "of 0 or more" if low < 0 else f"above {low:g}"
        span += f" and at most {high:g}" if high < np.inf else ""
        span += f", or {word!r}" if word else ""
        raise InputError(f"{name}={value!r} is not valid. Pass a number {span}.")


def check_level(level: object) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level={level!r} is not valid. Pass a share such as 0.95.")


def check_count(name: str, value: object, least: int, words: Sequence[str | None] = ()) -> None:
    """Accept a whole number from `least` up, or one of `words`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return
    if not (isinstance(value, str | None) and value in words):
        others = "".join(f", or {word!r}" for word in words)
        raise InputError(
            f"{name}={value!r} is not valid. Pass a whole number from {least}{others}."
        )


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError(
            f"{name}={value!r} is not valid. Choose from {', '.join(map(repr, choices))}."
        )


def check_widths(name: str, value: object, words: Sequence[str | None] = ("auto",)) -> None:
    if isinstance(value, str | None):
        valid = value in words
    else:
        array = np.asarray(value)
        numbers = array.dtype.kind in "iuf" and array.ndim < 2 and array.size > 0
        valid = numbers and bool((array > 0).all())
    if not valid:
        raise InputError(
            f"{name}={value!r} is not valid. Pass a positive number, one for each numeric "
            f"covariate, or {' or '.join(map(repr, words))}."
        )


def as_seed(random_state: Seed) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    check_count("random_state", random_state, 0, [None])
    return int(random_state)


def as_names(parameter: str, value: object) -> tuple[str, ...]:
    """One column's name or several, as a tuple. A number names the column that it spells."""
    names = tuple(value) if isinstance(value, list | tuple | set) else (value,)
    if not all(isinstance(name, str | Integral) for name in names):
        raise InputError(f"{parameter}={value!r} is not valid. Pass a column's name, or a list.")
    return tuple(map(str, names))
