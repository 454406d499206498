"""What makes a large fit quick gives what the plain computation does, or as near as it promises."""

import dask
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigh

from ckt_dask import estimate, estimate_matrix
from ckt_dask.engine import any_partners, lots
from ckt_dask.engine.sizes import SMALL_TABLE
from ckt_dask.measures.row_scores import numbered
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.rows.tables import Points
from ckt_dask.solvers import grams
from ckt_dask.solvers.grams import Grams, gram, near_grams
from tests.engine.tables import AB, ENDS, table_of, width, with_noise
from tests.estimators.samples import coupled


def basis_and_points(periods, n_levels=1):
    rng = np.random.default_rng(0)
    percentiles = np.tile(np.linspace(0, 1, 101), (len(periods), 1))
    z = rng.uniform(-0.1, 1.1, (2500, len(periods)))
    points = Points(rng.integers(n_levels, size=len(z)), z)
    return SplineBasis.of(percentiles, np.array(periods), 1e6), points


def assert_predicts_as_its_columns(basis, points):
    columns = basis.columns(points)
    coef = np.random.default_rng(1).normal(size=(2, columns.shape[1]))
    np.testing.assert_allclose(basis.predictor(points, coef), coef @ columns.T, atol=1e-9)


@pytest.mark.parametrize("periods", [(0,), (0, 0), (0, 1, 0), (0,) * 10])
def test_a_surface_without_its_columns(periods):
    assert_predicts_as_its_columns(*basis_and_points(periods))


@pytest.mark.parametrize("ranks", [(0, 0), (4, 1)])
def test_labels_without_their_columns(ranks):
    common, points = basis_and_points((0, 1, 0), n_levels=4)
    codes = np.array([[0, 1], [1, -1], [2, 0], [0, 0]])
    last = len(common.slopes()) - 1
    shapes = np.array([1, last, last // 3, 2])
    assert_predicts_as_its_columns(LevelBasis(common, codes, shapes, ranks), points)


@pytest.mark.parametrize("spread", [0.0, 0.02, 0.5])
def test_a_near_gram_matrix_keeps_its_tolerance_in_every_direction(spread):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(5000, 150))
    columns[5:, 0] = 0
    before = rng.random(5000)
    after = 7 * before * np.exp(spread * rng.normal(size=5000))
    after[:5] *= 3
    known = Grams(gram(columns, before)[None], before[None])
    near = near_grams(after[None], columns, known, np.array([0.03]))
    ratios = eigh(near.matrices[0], gram(columns, after), eigvals_only=True)
    assert np.abs(ratios - 1).max() <= 0.03
    np.testing.assert_allclose(near.matrices[0], gram(columns, near.weight[0]), atol=1e-7)


@pytest.mark.parametrize("labels", [[5, -2, 5, 0], [2**62, -(2**62), 0], [0.5, 0.25, 0.5]])
def test_labels_are_numbered_in_their_order(labels):
    wanted = np.unique(labels, return_inverse=True)[1]
    np.testing.assert_array_equal(numbered(np.array(labels)), wanted)


def answers(table, names):
    return estimate(table, AB, names).table(table[names][:500])[ENDS]


def distance(one, other):
    """The root mean square, in standard errors."""
    return np.sqrt(np.mean(((one["tau"] - other["tau"]) / width(other) * 3.92) ** 2))


def test_near_gram_matrices_and_leverages_leave_a_fit_alone(monkeypatch):
    table, names = table_of(8000, n_numbers=4, shift=0)
    quick = answers(table, names)
    monkeypatch.setattr(grams, "_COSTLY", np.inf)
    exact = answers(table, names)
    assert not quick.equals(exact)
    assert distance(quick, exact) < 0.02
    np.testing.assert_allclose(width(quick), width(exact), rtol=0.03)


@pytest.fixture
def early_pilot(monkeypatch):
    monkeypatch.setattr(lots, "_PILOTED_ROWS", 4 * SMALL_TABLE)


def test_a_pilot_leaves_a_fit_alone(monkeypatch):
    table, names = table_of(100_000, n_numbers=3, shift=0)
    plain = answers(table, names)
    monkeypatch.setattr(lots, "_PILOTED_ROWS", len(table))
    piloted = answers(table, names)
    assert 0 < distance(piloted, plain) < 0.3


def test_blocks_do_not_move_a_piloted_matrix(early_pilot):
    table, names = table_of(90_000, n_numbers=3, shift=0)
    rows, variables = with_noise(table, 1)
    found = []
    for block_rows in (30_000, 100_000):
        with dask.config.set({"ckt.block-rows": block_rows}):
            matrix = estimate_matrix(rows, variables, names)
        found.append(matrix.table(rows[names][:50])[ENDS])
    # The rough start is in single precision.
    np.testing.assert_allclose(*found, atol=1e-6)


def test_one_pass_is_enough_for_two_million_rows(monkeypatch):
    steps = []
    step = any_partners._Job.step
    monkeypatch.setattr(any_partners._Job, "step", lambda *given: steps.append(1) or step(*given))
    table, names = table_of(2_000_000, n_numbers=3, n_labels=0, shift=0)
    estimate(table, AB, names)
    assert len(steps) == 1


def test_a_large_table_places_a_jump_within_a_bin_of_its_tables():
    z = np.random.default_rng(0).random((200_000, 3))
    place = 0.5 + 0.5 / 128
    y = coupled(0.7 * (z[:, 0] > place))
    table = pd.DataFrame(np.c_[z, y], columns=["u", "v", "w", *AB])
    at = pd.DataFrame({"u": place + np.array([-0.4, 0.4]) / 128, "v": 0.5, "w": 0.5})
    found = estimate(table, AB, list(at)).table(at)["tau"]
    np.testing.assert_allclose(found, [0, 0.7], atol=0.05)
