"""The test's own arithmetic, against plain formulas."""

import numpy as np
import pytest
from scipy import stats

from ckt_dask.margins.learning.lesson import Ranked
from ckt_dask.margins.scores.centring import Centrer
from ckt_dask.margins.scores.quick import place_quickly
from ckt_dask.margins.scores.smoother import Smoother
from ckt_dask.margins.scores.waves import Detail, Waves, waves_of
from ckt_dask.model.independence import simes
from ckt_dask.solvers.spectral import SpectralRidge


def test_waves_are_cosines():
    shares = np.random.default_rng(0).random(50)
    expected = np.cos(np.pi * np.arange(1, 13)[:, None] * shares)
    assert waves_of(shares, 12) == pytest.approx(expected, abs=1e-4)


def test_one_block_is_a_plain_ridge_regression():
    rng = np.random.default_rng(0)
    columns, y = rng.normal(size=(80, 6)), rng.normal(size=80)
    ridge = SpectralRidge.of(columns.T @ columns, [6])
    effects = ridge.directions @ columns.T @ y
    expected = np.linalg.solve(columns.T @ columns + 7 * np.eye(6), columns.T @ y)
    assert ridge.kept(np.full(6, 7.0)) * effects @ ridge.directions == pytest.approx(expected)


def test_each_block_gets_its_own_penalty():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 20)) + rng.normal(size=(500, 1))
    y = columns[:, :10] @ rng.normal(size=10) + rng.normal(size=500)
    ridge = SpectralRidge.of(columns.T @ columns, [10, 0, 10])
    orthonormal = columns @ ridge.directions.T
    assert orthonormal.T @ orthonormal == pytest.approx(np.eye(20), abs=1e-9)
    kept = ridge.kept(ridge.penalties(y @ orthonormal, 1.0))
    assert kept[:10].min() > 0.98
    assert kept[10:].mean() < 0.5


def test_equal_shares_give_the_least_of_benjamini_and_hochbergs_values():
    pvalues = np.random.default_rng(0).random(9) ** 3
    assert simes(pvalues, np.ones(9)) == pytest.approx(stats.false_discovery_control(pvalues).min())


@pytest.mark.parametrize("tied", [False, True])
def test_a_centring_gives_its_own_rows_the_scores_of_its_fit(tied):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([rng.normal(size=(900, 3)), rng.integers(4, size=900)])
    y = matrix[:, 0] ** 2 + matrix[:, 3] + rng.normal(size=900)
    variable = Ranked.of(y.round() if tied else y)
    waves, basis = Waves.with_basis(matrix, np.arange(4) == 3, Detail())
    smoother = Smoother(basis)
    placed = place_quickly(variable, smoother.smoothed(variable.scores), smoother)[0]
    centring, scores = Centrer(smoother).fit(variable, placed)

    again = centring(placed, waves.at(matrix))
    assert again.values == pytest.approx(scores.values, abs=1e-3)
    assert again.variances == pytest.approx(scores.variances)
    for label in range(4):
        assert scores.values[:, matrix[:, 3] == label].mean(axis=1) == pytest.approx(0, abs=1e-4)
