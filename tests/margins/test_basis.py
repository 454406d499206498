from dataclasses import replace

import numpy as np
import pytest

from ckt_dask.margins.basis import MarginBasis


@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_short_way_to_a_product_equals_the_columns(shape):
    rng = np.random.default_rng(0)
    matrix = np.c_[rng.lognormal(size=200), rng.integers(3, size=200), rng.random(200)]
    basis = MarginBasis.of(matrix[:150], np.array([0, 3, 0]), np.array([0, 0, 1.0]), 12)
    for own in (basis, replace(basis, couples=((0, 1),), steps=(((0, 1.0), (2, 0.5)),))):
        coef = rng.normal(size=(own.columns(matrix).shape[1], *shape))
        np.testing.assert_allclose(own.times(matrix, coef), own.columns(matrix) @ coef)
