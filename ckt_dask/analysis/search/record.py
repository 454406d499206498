"""What a search tried and chose, as plain values that JSON and a saved model can hold."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

# An object of plain values, as JSON and a saved file hold it.
Json = dict[str, Any]


def make_record(
    values: list[dict[str, object]], scores: Iterable[float], best: int, n_folds: int, units: str
) -> Json:
    """A candidate that failed has the score None."""
    plain = [{name: _plain(value) for name, value in own.items()} for own in values]
    candidates = [
        {"parameters": own, "score": None if math.isnan(score) else float(score)}
        for own, score in zip(plain, scores, strict=True)
    ]
    return {"chosen": plain[best], "candidates": candidates, "n_folds": n_folds, "units": units}


def describe_search(record: Json | None) -> dict[str, str]:
    """The lines of a summary."""
    if record is None:
        return {}
    candidates = record["candidates"]
    tried = (
        f"{name} in " + ", ".join(dict.fromkeys(str(c["parameters"][name]) for c in candidates))
        for name in record["chosen"]
    )
    scores = sorted(c["score"] for c in candidates if c["score"] is not None)
    lead = f", {scores[-1] - scores[-2]:.2g} ahead of the next" if len(scores) > 1 else ""
    lead = ", tied with the next" if scores[-2:-1] == scores[-1:] else lead
    return {
        "Searched": f"{'; '.join(tried)} ({record['n_folds']} folds of {record['units']})",
        "Chosen": f"{show_values(record['chosen'])} (held-out score {scores[-1]:.5f}{lead})",
    }


def show_values(values: dict[str, object]) -> str:
    return ", ".join(f"{name}={_plain(value)}" for name, value in values.items())


def _plain(value: object) -> object:
    """Whatever is not a number, a word or a collection of those is known by its description."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(own) for own in value]
    if isinstance(value, dict):
        return {str(name): _plain(own) for name, own in value.items()}
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__name__", None) or " ".join(repr(value).split())
