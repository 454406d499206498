"""How the pickles in `pickles/` were written, with the package at commit 37e0f01.

They stand for those that users already have, so they are never written again.
"""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import ckt_dask as ckt

FOLDER = Path(__file__).with_name("pickles")
AT = pd.DataFrame({"z": [0.1, 0.4, 0.6, 0.9], "site": ["north", "south", "north", "south"]})
SMALL = {"max_cells": 32}
EXACT = {"max_cells": None}


def models():
    return {
        "classifier": ckt.ClassifierCKT(LogisticRegression(), **SMALL),
        "logit": ckt.LogitCKT(np.square, pairs=ckt.AllPairs(0.2), max_cells=32),
        "forest": ckt.ForestCKT(np.square, n_estimators=2, **SMALL),
        "network": ckt.NeuralNetCKT(np.square, n_estimators=2, **SMALL),
        "exact-knn": ckt.KNeighborsCKT(np.square, pairs=ckt.NearbyPairs(4), **EXACT),
        "exact-kernel": ckt.KernelCKT(0.3, **EXACT),
        "spline": ckt.SplineCKT(max_cells=32),
        "auto": ckt.AutoCKT(**SMALL),
    }


def outcome(model):
    return np.array([model.predict(AT), *model.predict_interval(AT)]).tolist()


if __name__ == "__main__":
    Z, y = ckt.datasets.simulate(n=120)
    frame, expected = pd.DataFrame({"z": Z, "site": ["north", "south"] * 60}), {}
    for name, model in models().items():
        expected[name] = outcome(model.fit(frame, y))
        (FOLDER / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(model)))
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
