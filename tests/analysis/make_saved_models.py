"""Write the guard of the saved-model format: one small file per method, and what it must give.

    python -m tests.analysis.make_saved_models

The files stand for those that users already have. Once a format is released, a change that fails
on them needs a reader for the old files, not a new run of this script.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from ckt_dask import AllPairs, NearbyPairs, Result, estimate
from tests.analysis.samples import X, simulated

FOLDER = Path(__file__).with_name("saved")
AT = pd.DataFrame(
    {
        "z": [0.1, 0.35, 0.5, 0.9, 1.5],
        "site": ["north", "south", "north", "south", "north"],
        "day": pd.to_datetime(
            ["2020-02-01", "2020-04-01", "2020-06-01", "2020-08-01", "2022-01-01"]
        ),
    }
)
# Between them, these hold every kind of covariate and every class that the format knows.
CASES = {
    "spline": {"given": ["z", "site"], "groups": "block", "ties": "b"},
    "auto": {"given": "z"},
    "logit": {"given": "z", "pairs": AllPairs(0.1, "gaussian"), "sample_weight": "weight"},
    "probit": {"given": ["z", "day"], "pairs": "consecutive", "alpha": 0.001},
    "tree": {"given": ["z", "site"]},
    "forest": {"given": "z", "n_estimators": 3, "cyclic": {"z": 1.0}},
    "knn": {"given": "z", "pairs": NearbyPairs(k=8)},
    "network": {"given": "z", "n_estimators": 2},
    "xgboost": {"given": "z", "n_estimators": 5, "params": {"max_depth": 2}},
    "kernel": {"given": "z", "bandwidth": 0.2},
}


def fit(method: str, **overrides) -> Result:
    rows = np.arange(300)
    frame = simulated(n=len(rows)).assign(
        site=np.where(rows % 3, "north", "south"),
        day=pd.date_range("2020-01-01", periods=len(rows)),
        block=rows // 5,
        weight=1.0 + rows % 2,
    )
    return estimate(frame, X, method=method, **({"max_cells": 64} | CASES[method] | overrides))


def outcome(result: Result) -> dict:
    pointwise, whole = result.table(AT), result.table(AT, level=0.9, simultaneous=True)
    return {
        "table": pointwise[["tau", "lower", "upper", "extrapolated"]].to_dict("list"),
        "band": whole[["lower", "upper"]].to_dict("list"),
        "summary": result.summary().lines,
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    expected = {}
    for name in CASES:
        fitted = fit(name)
        fitted.save(FOLDER / f"{name}.ckt")
        expected[name] = outcome(fitted)
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
