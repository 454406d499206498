"""The shortcuts for splines and for many labels give what dense algebra does."""

import numpy as np
import pytest

from ckt_dask.model.curves.spline_basis import SplineBasis, splines
from ckt_dask.model.curves.waves import WaveBasis, Waves
from ckt_dask.rows.support import Support
from ckt_dask.rows.tables import Points
from ckt_dask.solvers.elimination import SplitGram
from ckt_dask.solvers.grams import gram, quadratic_forms
from ckt_dask.solvers.smoothing import Quadratic
from ckt_dask.solvers.structured import Line, Structured, with_border


@pytest.mark.parametrize("periods", [(0, 0), (1, 0), (0,), (1,)])
def test_a_splines_gram_matrix(periods):
    rng = np.random.default_rng(0)
    z, weight = np.r_[rng.random((1500, 2)), [[0, 0], [1, 1], [0.5, 1]]], rng.normal(size=1503)
    percentiles = np.tile(np.linspace(0, 1, 101), (len(periods), 1))
    basis = SplineBasis.of(percentiles, np.array(periods), 1e7)
    points = Points(np.zeros(len(z), int), z[:, : len(periods)])
    columns, plain = basis.columns_for_fit(points), basis.columns(points)
    assert columns.structure
    np.testing.assert_allclose(gram(columns, weight), plain.T * weight @ plain, atol=1e-8)


def test_many_labels_gram_matrix_and_solution():
    rng = np.random.default_rng(0)
    columns = np.c_[rng.normal(size=(2000, 4)), np.eye(400)[rng.integers(400, size=2000)]]
    weight, ridge = rng.random(2000), np.r_[np.full(4, 0.5), np.full(400, 2.0)]
    matrix, target = columns.T * weight @ columns, rng.normal(size=404)
    np.testing.assert_allclose(gram(columns, weight), matrix, atol=1e-10)
    terms = 1.0 * np.array([ridge < 1, ridge > 1])
    problem = Quadratic(SplitGram.of(matrix, terms), target[None], terms, 0.0)
    assert len(problem.hessian.labels) == 400
    (coef,), freedom = problem.sketch(np.array([0.5, 2.0]))
    np.testing.assert_allclose(coef, np.linalg.solve(matrix + np.diag(ridge), target))
    np.testing.assert_allclose(
        freedom, np.diag(np.linalg.solve(matrix + np.diag(ridge), matrix)), atol=1e-10
    )


def test_many_labels_beside_waves():
    rng = np.random.default_rng(0)
    points, weight = Points(rng.integers(250, size=1500), rng.random((1500, 1))), rng.random(1500)
    shares = np.linspace(0, 1, 101)[None]
    support = Support(np.full(250, 6), np.tile(shares, (250, 1, 1)), shares, (np.empty(0),))
    basis = WaveBasis.of(Waves(support, np.zeros(1), 1, np.arange(250)[:, None]), points, weight)
    columns = basis.columns(points)
    assert columns.structure
    plain = np.array(columns)
    matrix = plain.T * weight @ plain
    np.testing.assert_allclose(gram(columns, weight), matrix, atol=1e-9)
    forms = np.sum(plain @ matrix * plain, axis=1)
    np.testing.assert_allclose(quadratic_forms(matrix[None], columns)[0], forms)


@pytest.mark.parametrize("n_added", [0, 2])
def test_columns_keep_their_structure_beside_added_ones(n_added):
    rng = np.random.default_rng(0)
    raw, transform = splines(rng.random(300), np.eye(9), False), rng.normal(size=(9, 6))
    added, weight = list(rng.normal(size=(n_added, 300))), rng.random(300)
    columns = with_border(Structured.of(raw @ transform, Line(raw, transform)), added)
    plain = np.column_stack([raw @ transform, *added])
    np.testing.assert_allclose(columns.structure.gram(weight), plain.T * weight @ plain)
