"""Write the guard of format 2: a small file of each kind, and the numbers that it must give.

    python -m tests.saving.make_format_2

The files stand for those that users have. A change that fails on them needs a migration, and never
a new run of this script, which therefore refuses to replace them.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ckt_dask import (
    BlockwisePairs,
    ConsecutivePairs,
    datasets,
    estimate,
    estimate_matrix,
    fit_copula,
)
from tests.analysis.make_saved_models import AT, CASES, fit
from tests.analysis.samples import X
from tests.portfolios.samples import portfolio

FOLDER = Path(__file__).with_name("format_2")
POINT = {"z": 0.3, "site": "north"}


def markets():
    """The covariates move every variable, one of them by an interaction and a step."""
    frame, names = portfolio(400, 3)
    frame["site"] = np.where(frame.index % 3, "north", "south")
    frame[names] += 3 * frame[["z"]].to_numpy()
    frame["v0"] += 4 * (frame["z"] > 0.5) + 4 * frame["z"] * (frame["site"] == "north")
    return frame, names


def with_a_jump():
    z, y = datasets.simulate("f1", 1500)
    frame = pd.DataFrame(y, columns=list(X)).assign(z=z, time=np.arange(1500))
    return estimate(frame, X, "z", time="time", max_cells=128, pairs=BlockwisePairs(k=16))


def screened():
    frame, names = markets()
    frame["idle"], frame["age"] = np.random.default_rng(0).random((2, len(frame)))
    given = ["z", "site", "idle"]
    return estimate(frame, names[1:], given, adjust_for="age", search={"smoothing": [1e-4, 1.0]})


OTHERS = {
    "spline-jump": with_a_jump,
    "spline-screened": screened,
    "logit-consecutive": lambda: fit("logit", pairs=ConsecutivePairs(0.4)),
    "matrix": lambda: estimate_matrix(*markets(), ["z", "site"]),
    "matrix-blocks": lambda: estimate_matrix(
        *markets(), "z", blocks={"v0": "a", "v1": "a", "v2": "b"}
    ),
    "matrix-logit": lambda: estimate_matrix(*markets(), "z", method="logit", max_cells=64),
    "copula": lambda: fit_copula(*markets(), ["z", "site"], family="student"),
    "copula-clayton": lambda: fit_copula(markets()[0], ["v1", "v2"], "z", family="clayton"),
}
NAMES = [*CASES, *OTHERS]


def of_result(result):
    model = result.model
    at = AT.assign(idle=0.5)
    return {
        "table": result.table(at),
        "band": result.table(at, level=0.9, simultaneous=True),
        "average": result.average(),
        "contrast": result.contrast({"z": 0.8}, {"z": 0.2}),
        "importance": result.importance(),
        "breaks": result.breaks() if type(model).__name__ == "SplineCKT" else [],
        "tests": [
            [test.statistic, test.pvalue, test.df]
            for test in (model.constancy_test(), model.independence_test())
        ],
        "counts": [model.n_rows_, model.n_pairs_],
        "search": [own["score"] for own in (result.search or {}).get("candidates", [])],
    }


def of_matrix(matrix, at):
    return {
        "tau": matrix.tau(at),
        "correlation": matrix.correlation(at),
        "table": matrix.table(at),
        "mean": matrix.mean_curve(at),
        "tests": matrix.tests(),
        "couple": matrix["v1", "v2"].average(),
    }


def of_copula(copula, at):
    return {
        "parameters": copula.parameters(at),
        "tail": [copula.joint_tail(0.1, at)],
        "sample": copula.sample(4, at),
        "ranks": copula.ranks(markets()[0][:4].assign(z=[0.011, 0.3, 0.77, 2.0])),
    }


def numbers(name, loaded):
    """Each answer's numbers, as a flat list."""
    at = POINT if name in ("matrix", "copula") else {"z": 0.3}
    ask = {"matrix": of_matrix, "copula": of_copula}.get(name.partition("-")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return {k: flat(v) for k, v in (ask(loaded, at) if ask else of_result(loaded)).items()}


def flat(answer):
    if isinstance(answer, dict):
        return [number for own in answer.values() for number in flat(own)]
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes(["number", "bool"])
    return np.asarray(answer, float).ravel().tolist()


if __name__ == "__main__":
    FOLDER.mkdir()
    expected = {}
    for name in NAMES:
        fitted = OTHERS[name]() if name in OTHERS else fit(name)
        fitted.save(FOLDER / f"{name}.ckt")
        expected[name] = numbers(name, fitted)
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
