"""What keeps the cost in step with the labels gives the answers of plain dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from ckt_dask.model.curves.bands import LinearSpread
from ckt_dask.model.curves.shapes import LinearCurve
from ckt_dask.model.curves.spline_basis import LevelBasis, SplineBasis
from ckt_dask.rows.tables import Points
from ckt_dask.solvers import elimination
from ckt_dask.solvers.binned import BinnedDesign, Lines
from ckt_dask.solvers.design import Design
from ckt_dask.solvers.elimination import SplitGram
from ckt_dask.solvers.grams import whitened
from ckt_dask.solvers.least_squares import LeastSquares

N_ROWS, N_LABELS = 3000, 150
# Of three plain columns and then the labels: the first has no penalty.
TERMS = 1.0 * (np.r_[-1, 0, 0, [1] * N_LABELS] == np.arange(2)[:, None])


def labelled_rows():
    """A design that knows its dummies, the same columns written out, and three responses."""
    rng = np.random.default_rng(0)
    label = rng.integers(N_LABELS, size=N_ROWS)
    plain = np.c_[np.ones(N_ROWS), rng.normal(size=(N_ROWS, 2))]
    lines, places = [Lines.of_labels(label, N_LABELS)], np.r_[3 : 3 + N_LABELS, 0:3]
    design = BinnedDesign(lines, Design(lambda some: plain[some], N_ROWS), places)
    columns = np.c_[plain, np.eye(N_LABELS)[label]]
    signal = columns @ rng.normal(size=(3 + N_LABELS, 3)) * [1, 0.2, 0]
    return design, columns, signal + rng.normal(size=(N_ROWS, 3))


def test_an_inverse_by_elimination_is_the_plain_inverse():
    _, columns, y = labelled_rows()
    gram, ridge = columns.T @ columns, np.linspace(0.5, 9, 3 + N_LABELS)
    split = SplitGram.of(gram, TERMS)
    inverse, plain = split.inverse(ridge), np.linalg.inv(gram + np.diag(ridge))
    smoother, target = plain @ gram, columns.T @ y

    assert len(split.labels) == N_LABELS
    np.testing.assert_allclose(split @ target, gram @ target)
    np.testing.assert_allclose(inverse.whole(), plain, atol=1e-12)
    np.testing.assert_allclose(inverse @ target, plain @ target)
    np.testing.assert_allclose(inverse.freedom(ridge), np.diag(smoother))
    np.testing.assert_allclose(inverse.shrunk(ridge), np.diag(smoother - smoother @ smoother))
    assert inverse.log_determinant() == pytest.approx(np.linalg.slogdet(plain)[1])


def test_a_large_term_whose_columns_overlap_is_not_eliminated():
    columns = labelled_rows()[1]
    columns[0, 3:5] = 1
    assert not len(SplitGram.of(columns.T @ columns, TERMS).labels)


def test_each_response_takes_the_same_penalty_with_and_without_elimination(monkeypatch):
    design, columns, y = labelled_rows()
    quick = LeastSquares(design, np.ones(N_ROWS), TERMS).fit_each(y)
    monkeypatch.setattr(elimination, "_MANY_LABELS", 10**6)
    written_out = Design(lambda some: columns[some], N_ROWS)
    plain = LeastSquares(written_out, np.ones(N_ROWS), TERMS).fit_each(y)
    assert quick.freedom[0] > quick.freedom[1] > 2 * quick.freedom[2]
    for name, expected in vars(plain).items():
        np.testing.assert_allclose(getattr(quick, name), expected, rtol=1e-5, atol=1e-6)


def test_design_effects_need_no_dense_dummies():
    _, columns, y = labelled_rows()
    # Each row comes twice in its unit, so every term is twice as noisy.
    twice = np.repeat(np.arange(N_ROWS // 2), 2)
    unit = sparse.csr_array((np.ones(N_ROWS), (twice, np.arange(N_ROWS))))
    label = columns[twice, 3:].argmax(axis=1)
    plain = Design(lambda some: columns[twice][some, :3], N_ROWS)
    design = BinnedDesign([Lines.of_labels(label, N_LABELS)], plain, np.r_[3 : 3 + N_LABELS, 0:3])
    problem = LeastSquares(design, np.ones(N_ROWS), TERMS, units=(unit,))
    np.testing.assert_allclose(design.make(slice(None)), columns[twice])
    np.testing.assert_allclose(problem.design_effects(y[twice], np.zeros((3 + N_LABELS, 3))), 2)


@pytest.mark.parametrize("size", [5, 130])
def test_whitening_is_solving_on_both_sides(size):
    rng = np.random.default_rng(0)
    model, sandwich = (own @ own.mT for own in rng.normal(size=(2, 2, size, 3 * size)))
    lower, vector = np.linalg.cholesky(model), rng.normal(size=(2, size))
    matrices, vectors = whitened(lower, sandwich, vector)
    np.testing.assert_allclose(lower @ matrices @ lower.mT, sandwich, atol=1e-9)
    np.testing.assert_allclose(np.einsum("sij,sj->si", lower, vectors), vector)


def spread_over_labels(n_points):
    """Of 40 labels with two shapes each, and a factor that some levels lack."""
    rng = np.random.default_rng(0)
    common = SplineBasis.of(np.linspace(0, 1, 101)[None], np.zeros(1), 500)
    codes = np.c_[np.arange(80) // 2, np.arange(80) % 3 - 1]
    basis = LevelBasis(common, codes, np.array([2, 1, 3]), (2, 0))
    points = Points(rng.integers(80, size=n_points), rng.random((n_points, 1)))

    smooth, dummies = common.columns(points), np.eye(40)[codes[points.level, 0]]
    shapes = np.einsum("pl,ps->pls", dummies, smooth[:, [2, 1]]).reshape(n_points, -1)
    columns = np.c_[smooth, dummies, shapes, codes[points.level, 1:] == [0, 1]]
    width = columns.shape[1]
    curve = LinearCurve(basis, "logit", 0.2 * rng.normal(size=width))
    return LinearSpread(curve, 0.01 * rng.normal(size=(width, width))), points, columns


@pytest.mark.parametrize("n_points", [20, 2000])
def test_a_band_over_many_labels_is_that_of_their_dummies(n_points):
    spread, points, columns = spread_over_labels(n_points)
    eta, error = columns @ spread.centre.coef, np.linalg.norm(columns @ spread.root, axis=1)
    tau, weights = np.tanh(eta / 2), np.full((1, n_points), 1 / n_points)
    np.testing.assert_allclose(spread.centre.design.columns(points), columns)
    np.testing.assert_allclose(spread.centre.tau(points), tau)
    expected = np.tanh(eta / 2 + [[-1], [1]] * error)
    np.testing.assert_allclose(spread.bounds(points, tau, 2.0), expected)
    gradient = weights * (1 - tau**2) / 2 @ columns
    variance = np.sum((gradient @ spread.root) ** 2)
    np.testing.assert_allclose(spread.combine(points, tau, weights)[1], variance, rtol=1e-6)


def test_a_curve_with_too_few_coefficients_is_refused():
    spread, points, _ = spread_over_labels(20)
    with pytest.raises(ValueError, match="wrong shape"):
        replace(spread.centre, coef=spread.centre.coef[:-9]).tau(points)
