"""Forecasts turn tau into correlations, and must not take rho for it."""

import numpy as np
import pandas as pd
import pytest

import ckt_dask as ckt
from tests.estimators.samples import coupled, uniform


def test_a_matrix_of_rho_has_correlations_but_no_forecasts():
    table = pd.DataFrame(coupled(np.full(2000, 0.5)), columns=["a", "b"]).assign(z=uniform(2000))
    matrix = ckt.estimate_matrix(table, ["a", "b"], "z", measure="spearman")
    assert matrix.correlation(0.5).loc["a", "b"] == pytest.approx(np.sin(np.pi / 4), abs=0.04)
    for call in (
        lambda: matrix.forecast(table[:3]),
        lambda: ckt.estimate_matrix(table, ["a", "b"], "z", measure="spearman", time="z", memory=9),
    ):
        with pytest.raises(ValueError, match="rests on Kendall's tau"):
            call()
