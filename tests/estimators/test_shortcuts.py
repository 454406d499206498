"""Quicker formulas against the plain ones that they stand for."""

import numpy as np
import pytest
from scipy import stats

from ckt_dask.model.curves.bands import at_peaks
from ckt_dask.model.curves.scaling import Scaling
from ckt_dask.model.jumps.steps import rise
from ckt_dask.rows.checks.quick_fit import rank_shares

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("degrees_of_freedom", [1, 4, 50, 1e9])
def test_maxima_at_peaks_follow_students_law(degrees_of_freedom):
    maxima, law = np.linspace(0, 6, 200), stats.t(degrees_of_freedom)
    wanted = stats.norm.isf(law.sf(1.45 * law.isf(stats.norm.sf(maxima))))
    np.testing.assert_allclose(at_peaks(maxima, degrees_of_freedom), wanted, atol=1e-8)


def test_a_warp_is_arcsinh_however_far_out():
    z = np.array([-np.inf, -1e300, -50, -1e-12, 0, 0.3, 70, 1e200, np.inf, np.nan])
    wanted = np.clip((np.arcsinh(z / 2) + 5) / 10, 0, 1)
    np.testing.assert_allclose(Scaling(-5, 5, width=2)(z), wanted, atol=1e-15)


@pytest.mark.parametrize("width", [1e-9, 0.01, 3])
def test_a_rise_is_half_a_tanh(width):
    offset = np.linspace(-1, 1, 201)
    np.testing.assert_allclose(rise(offset, width, False), np.tanh(offset / width) / 2, atol=1e-15)


@pytest.mark.parametrize("digits", [0, 12])
def test_rank_shares_are_midranks_among_the_known_values(digits):
    values = np.random.default_rng(0).normal(size=100).round(digits)
    values[::10] = np.nan
    wanted = (stats.rankdata(values, nan_policy="omit") - 0.5) / 90
    np.testing.assert_allclose(rank_shares(values), np.nan_to_num(wanted, nan=0.5))
