"""Search a fit's file, pickle and default outputs for values that under five rows hold."""

import dataclasses
import json
import pickle
import zipfile
from io import BytesIO

import numpy as np
import pandas as pd

FEWEST = 5
# A cut between two values has lain at their midpoint, or at this share of the way.
_BETWEEN = 0.5, 0.382
# Up to so many rare values, the midpoint of any two is looked for, and not only of neighbours.
_ALL_PAIRS = 300


def people(n_rows, seed=0, rare=(1, 2, 4)):
    """No two columns have values in common, and none has values like a coefficient or a count.

    `rare` has the rows of each rare label of `site`.
    """
    rng = np.random.default_rng(seed)
    wealth, years, common, own_a, own_b, own_c = rng.normal(size=(6, n_rows))
    years = 0.5 * wealth + 0.87 * years
    pull = np.where(wealth > 0.2, 2.0, 0.3)
    site = rng.choice(["north", "south"], n_rows).astype(object)
    site[: sum(rare)] = np.repeat([f"rare {size}" for size in rare], rare)
    grade = 7001.25 + rng.integers(0, 4, n_rows)
    grade[-2:] = 7003.83, 7009.37
    seconds = np.sort(rng.choice(10**8, n_rows, replace=False))
    return pd.DataFrame(
        {
            "a": 3e4 + 900 * (pull * common + own_a + wealth),
            "b": 9e4 * np.exp((pull * common + own_b + years) / 20),
            "c": 6e4 + 800 * (common + own_c + 3 * (years > 1)),
            "salary": np.round(5e8 * np.exp(wealth / 2)),
            "age": 4500 + 120 * years,
            "grade": grade,
            "site": site,
            "seen": pd.Timestamp("2011-01-01") + pd.to_timedelta(seconds, unit="s"),
            "weight": 2000 + 1000 * rng.random(n_rows),
        }
    )


def as_numbers(column):
    """As a fit holds them: dates are days since 1970."""
    if column.dtype.kind == "M":
        return ((column - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()
    return column.to_numpy(float)


def secrets(frame):
    """By name, sorted: each column's rare values, and the numbers between two of them."""
    found = {}
    for name, column in frame.select_dtypes(["number", "datetime"]).items():
        values, counts = np.unique(as_numbers(column.dropna()), return_counts=True)
        rare = counts < FEWEST
        found[name] = values[rare]
        first = np.flatnonzero(rare[:-1] | rare[1:])
        between = [values[first] + share * np.diff(values)[first] for share in _BETWEEN]
        if rare.sum() <= _ALL_PAIRS:
            between.append(np.add.outer(values[rare], values[rare]).ravel() / 2)
        found[f"between two of {name}"] = np.setdiff1d(np.concatenate(between), values)
    if "weight" in found:
        # A fit divides the weights by the largest.
        found["relative weight"] = found["weight"][:-1] / found["weight"][-1]
    return found


def walk(value, place):
    """Every object, array and number below a value, each with its class and its field."""
    yield place, value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        for name, own in vars(value).items():
            yield from walk(own, f"{type(value).__name__}.{name}")
    elif isinstance(value, dict):
        for name, own in value.items():
            yield from walk(own, f"{place}.{name}")
    elif isinstance(value, list | tuple):
        for own in value:
            yield from walk(own, place)


def stored_numbers(objects, arrays, others):
    """What a file or a pickle holds, as (place, numbers), with all that its scalings undo."""

    def numbers(node):
        if isinstance(node, float):
            return [np.array([node])]
        if isinstance(node, dict) and isinstance(node.get("array"), int):
            return [arrays[node["array"]].ravel()]
        if isinstance(node, dict | list):
            items = node.values() if isinstance(node, dict) else node
            return [own for item in items for own in numbers(item)]
        return []

    found = [(name, own) for name, node in others.items() for own in numbers(node)]
    for entry in objects:
        for name, node in entry["fields"].items():
            found += [(f"{entry['type']}.{name}", own) for own in numbers(node)]
    found = [(place, own) for place, own in found if own.dtype.kind == "f"]
    scaled = [own for own in found if own[0].startswith(("change.", "step."))]
    scaled += [(place, own) for place, own in found if place == "tree-nodes.threshold"]
    for entry in objects:
        if entry["type"] == "scaling":
            found.append(("scaling, undone", _undone(entry["fields"], np.array([0.0, 1.0]))))
            for place, own in scaled:
                found.append((f"{place}, undone", _undone(entry["fields"], own)))
    return found


def _undone(scaling, scaled):
    low, high, centre, width = (scaling[name] for name in ("low", "high", "centre", "width"))
    warped = low + scaled.clip(0, 1) * (high - low)
    return centre + width * np.sinh(warped) if width else warped


def in_file(path):
    with zipfile.ZipFile(path) as archive:
        document = json.loads(archive.read("model.json"))
        names = (f"arrays/{number}.npy" for number in range(document["n_arrays"]))
        arrays = [np.load(BytesIO(archive.read(name))) for name in names]
    objects = document.pop("objects")
    fit = document.pop("fit")
    return stored_numbers(objects, arrays, document | fit)


def in_pickle(fit):
    """Of an estimator, a matrix or a copula, with whatever it has cached."""
    loaded = pickle.loads(pickle.dumps(fit))
    found = []
    for place, value in walk(vars(loaded), "pickle"):
        if isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f":
            found.append((place, np.ravel(value)))
    return found


def in_table(table, place="table"):
    columns = table.select_dtypes(["float", "datetime"])
    return [(f"{place}.{name}", as_numbers(column)) for name, column in columns.items()]


def leaks(found, frame):
    """For each (place, secret) that meet: the number of the secret's values that are there."""
    hits = {}
    for name, values in secrets(frame).items():
        for place, numbers in found:
            matched = _matches(values, numbers[np.isfinite(numbers)])
            if len(matched):
                hits.setdefault((place, name), set()).update(matched.tolist())
    return {key: len(values) for key, values in hits.items()}


def _matches(values, numbers):
    """The values that some number equals, within its own rounding."""
    if not len(values):
        return values
    if numbers.dtype == np.float32:
        return values[np.isin(values.astype(np.float32), numbers)]
    above = np.searchsorted(values, numbers).clip(max=len(values) - 1)
    near = values[[np.maximum(above - 1, 0), above]]
    return near[np.abs(near - numbers) <= 1e-13 * np.abs(near)]
