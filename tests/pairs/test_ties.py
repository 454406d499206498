"""The three rules for ties give the usual statistics at each value of a discrete covariate."""

import numpy as np
import pytest
from scipy.stats import kendalltau

from ckt_dask import AllPairs, LogitCKT, NearbyPairs, SplineCKT
from tests import naive
from tests.pairs.cases import blocks_of

ORACLES = {
    "a": lambda y: np.sign(y[:, None] - y[None]).prod(axis=2).sum() / (len(y) * (len(y) - 1)),
    "b": lambda y: kendalltau(*y.T).statistic,
    "drop": naive.gamma,
}


def tied_rows(shares, n):
    """The shares of ties in X1 and in X2 change in opposite ways from one value to the next."""
    rng = np.random.default_rng(0)
    z = rng.choice(len(shares), n, p=shares)
    y = rng.normal(size=(n, 2)) + rng.normal(size=(n, 1))
    steps = np.where((z[:, None] + [0, 1]) % 2, 4.0, 0.1)
    return z, np.round(y / steps)


def indicators(z):
    return np.round(z) == np.arange(1, 4)


@pytest.mark.parametrize("max_cells", ["auto", None])
@pytest.mark.parametrize("ties", ORACLES)
@pytest.mark.parametrize("pairs", [AllPairs(0.5), "all"])
@pytest.mark.parametrize(("shares", "n"), [([0.25] * 4, 160), ([0.91, 0.03, 0.03, 0.03], 600)])
def test_a_saturated_logit_gives_each_values_statistic(shares, n, pairs, ties, max_cells):
    z, y = tied_rows(shares, n)
    model = LogitCKT(indicators, 0, pairs=pairs, ties=ties, max_cells=max_cells)
    with blocks_of(n // 3):
        found = model.fit(z, y).predict(np.arange(4))
    np.testing.assert_allclose(found, [ORACLES[ties](y[z == v]) for v in range(4)], atol=1e-3)


@pytest.mark.parametrize("max_cells", ["auto", None])
@pytest.mark.parametrize("ties", ORACLES)
def test_a_spline_gives_each_levels_statistic(ties, max_cells):
    z, y = tied_rows([0.4, 0.2, 0.2, 0.2], 800)
    model = SplineCKT(levels="separate", pairs="all", ties=ties, max_cells=max_cells)
    model.fit(z.astype(str), y)
    wanted = [ORACLES[ties](y[z == v]) for v in range(4)]
    np.testing.assert_allclose(model.predict(list("0123")), wanted, atol=0.01)


@pytest.mark.parametrize("ties", ORACLES)
def test_nearby_pairs_come_close_to_each_values_statistic(ties):
    z, y = tied_rows([0.25] * 4, 3000)
    model = LogitCKT(indicators, 0, pairs=NearbyPairs(64), ties=ties).fit(z, y)
    wanted = [ORACLES[ties](y[z == v]) for v in range(4)]
    np.testing.assert_allclose(model.predict(np.arange(4)), wanted, atol=0.02)
