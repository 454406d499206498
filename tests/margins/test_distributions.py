"""A margin is a whole distribution, and what it leaves over is measured."""

import numpy as np
import pytest
from scipy import special, stats

import ckt_dask as ckt
from ckt_dask.margins.basis import Regressors
from ckt_dask.margins.learning.fit import fit_margins, rows_to_learn_from
from ckt_dask.margins.quantiles import Distribution
from ckt_dask.rows.tables import Rows
from ckt_dask.saving.encoding import Encoder
from ckt_dask.saving.schema import PARTS
from tests.estimators.samples import coupled

pytestmark = pytest.mark.filterwarnings("error")
THREE = Regressors(("a", "b", "c"), np.zeros(3, int), np.zeros(3), 3, np.zeros((1, 0), int))


def skewed(noise, Z):
    return (
        Z[:, [0]] + np.sinh(np.arcsinh(noise) + np.tanh(Z[:, [1]])) + np.tanh(4 * noise - Z[:, [2]])
    )


def twisted(noise, Z):
    return noise + 1.5 * np.sin(1.5 * Z.sum(axis=1, keepdims=True))


def rows_of(margin, n, tau=0.2):
    Z, noise = np.random.default_rng(1).normal(size=(n, 3)), coupled(np.full(n, tau), 2)
    return Rows(Z, margin(noise, Z), np.arange(n)), noise


@pytest.mark.parametrize("margin", [skewed, twisted])
def test_fresh_rows_get_the_tau_of_their_noise(margin):
    rows, noise = rows_of(margin, 40_000)
    scores = fit_margins(rows.take(slice(13_000)), THREE, 0)(rows.take(slice(13_000, None)))[0]
    truth = stats.kendalltau(*noise[13_000:].T).statistic
    assert stats.kendalltau(*scores.T).statistic == pytest.approx(truth, abs=0.008)


def test_an_increasing_map_changes_no_score():
    rows, _ = rows_of(skewed, 1500)
    mapped = Rows(rows.z, np.exp(rows.y), rows.position)
    first, second = (fit_margins(own, THREE, 0) for own in (rows, mapped))
    assert first.reshapes
    np.testing.assert_array_equal(first(rows)[0], second(mapped)[0])


def test_a_distribution_gives_the_true_quantiles_and_their_ranks_back():
    rows, _ = rows_of(skewed, 8000)
    rows = Rows(rows.z, rows.y[:, :1], rows.position)
    own = Distribution.of(rows, fit_margins(rows, THREE, 0, keep_ties=False))
    shares = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    for place in ([0, 1, 0.5], [0.5, -1, -0.5]):
        at = Rows(np.tile(np.array(place, float), (5, 1)), np.zeros((5, 1)), np.arange(5))
        truth = skewed(special.ndtri(shares)[:, None], at.z)[:, 0]
        np.testing.assert_allclose(own.ranks(at, truth), shares, atol=0.06)
        np.testing.assert_allclose(
            own.ranks(at, own.values(at, shares[:, None])[:, 0]), shares, atol=1e-3
        )
    encoder = Encoder(PARTS)
    encoder.encode(own)
    assert max(array.shape[0] for array in encoder.arrays) < 1000


def test_the_sample_grows_with_the_table_up_to_a_bound():
    sizes = [rows_to_learn_from(10**power, THREE) for power in (5, 6, 9, 12)]
    assert sizes[0] < sizes[1] < sizes[2] == sizes[3]


def test_binary_variables_have_less_tau_where_one_is_rare(tmp_path):
    Z, noise = np.random.default_rng(0).normal(size=(8000, 6)), coupled(np.full(8000, 0.5))
    means = np.c_[Z[:, :4].sum(axis=1), Z[:, 2:].sum(axis=1)] / 2
    fitted = ckt.SplineCKT(ties="b").fit(Z, means + noise > 0)
    ckt.Result(fitted).save(tmp_path / "model.ckt")
    many = coupled(np.full(100_000, 0.5), 1)
    truth = np.array([np.corrcoef((mean + many > 0).T)[0, 1] for mean in means[:60]])
    for model in (fitted, ckt.load(tmp_path / "model.ckt").model):
        lower, upper = model.predict_interval(Z[:60])
        assert np.mean((lower < truth) & (truth < upper)) > 0.85
        assert np.std(model.predict(Z[:60]) - truth) < 0.75 * truth.std()


def test_a_step_in_both_means_is_no_jump():
    z = np.random.default_rng(0).random(4000)
    result = ckt.Result(ckt.SplineCKT().fit(z, coupled(np.zeros(4000)) + 5 * (z[:, None] > 0.4)))
    assert result.breaks().empty
    assert np.abs(result.model.predict(np.linspace(0.39, 0.41, 21))).max() < 0.08
