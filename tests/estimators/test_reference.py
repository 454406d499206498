"""Agreement with values computed in R."""

from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest

import ckt_dask as ckt

FOLDER = Path(__file__).parents[1] / "reference"
SAMPLE, VALUES = pd.read_csv(FOLDER / "sample.csv"), pd.read_csv(FOLDER / "values.csv")
Z, Y = SAMPLE["z"].to_numpy(), SAMPLE[["x1", "x2"]].to_numpy()
EXACT = {"pairs": ckt.AllPairs(bandwidth=0.15, kernel="gaussian"), "max_cells": None}
LINKS = {"logit": ckt.LogitCKT, "probit": ckt.ProbitCKT}


@pytest.fixture(params=["one block", "many blocks", "cluster"])
def setting(request):
    if request.param == "cluster":
        request.getfixturevalue("cluster")
    many = {"ckt.block-rows": 90, "ckt.gather-bytes": 0}
    threads = {} if request.param == "cluster" else {"scheduler": "threads"}
    with dask.config.set(threads | ({} if request.param == "one block" else many)):
        yield


def assert_curve(model, case, tolerance):
    expected = VALUES[VALUES["case"] == case]
    found = model.fit(Z, Y).predict(expected["name"].astype(float).to_numpy())
    assert len(found) == 5
    np.testing.assert_allclose(found, expected["value"], rtol=0, atol=tolerance)


def mixed_basis(z):
    waves = [wave(k * np.pi * z) for k in (2, 4) for wave in (np.cos, np.sin)]
    return np.hstack([z, z**2, z**3, z**4, *waves])


@pytest.mark.parametrize("link", LINKS)
def test_unpenalised_coefficients(link, setting):
    model = LINKS[link](basis=lambda z: np.hstack([z, z**2]), alpha=0, **EXACT).fit(Z, Y)
    expected = VALUES.loc[VALUES["case"] == link, "value"]
    np.testing.assert_allclose([model.intercept_, *model.coef_], expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("alpha", [0.01, 0.001])
@pytest.mark.parametrize("link", LINKS)
def test_lasso(link, alpha, setting):
    assert_curve(
        LINKS[link](basis=mixed_basis, alpha=alpha, **EXACT), f"{link}_lasso_{alpha}", 1e-3
    )


@pytest.mark.parametrize("size", [200, 2000])
def test_nearest_pairs(size, setting):
    assert_curve(ckt.KNeighborsCKT(n_neighbors=size, **EXACT), f"knn_{size}", 1e-8)


def test_kernel(setting):
    assert_curve(ckt.KernelCKT(bandwidth=0.2, max_cells=None, margins=None), "kernel", 1e-8)
