"""The simulated settings and the weather data."""

import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import integrate, special, stats

from ckt_dask.datasets import SETTINGS, copulas, load_weather, simulate, simulation, true_tau

SAMPLERS = [copulas.gaussian, copulas.student, copulas.clayton, copulas.gumbel, copulas.frank]
REFERENCE_NAMES = ["gaussian", "margins1", "f2", "n1000", "n2000", "n5000", "n8000"]
REFERENCE_NAMES += ["consecutive-9M"]
DISTINCT = [name for name in SETTINGS if name not in REFERENCE_NAMES]


def draw(sampler, tau, n=20_000):
    uniforms = np.random.default_rng(0).random((copulas.DRAWS, n))
    return sampler(np.full(n, float(tau)), uniforms)


def conditional_ranks(setting, Z, y):
    """Apply the conditional distribution functions that the paper states."""
    z = Z if Z.ndim == 1 else Z[:, 0]
    first, second = {
        "margins2": (stats.norm(np.cos(10 * np.pi * z)), stats.norm(z)),
        "margins3": (stats.expon(scale=1 / z), stats.uniform(z, 1)),
        "margins4": (stats.norm(0, z), stats.uniform(0, z)),
    }.get(setting, (stats.norm(z), stats.norm(z)))
    return first.cdf(y[:, 0]), second.cdf(y[:, 1])


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("tau", [0, 1e-12, 0.1, 0.5, 0.75, 0.99, 1 - 1e-12, 1])
def test_sampler_has_its_tau_and_normal_margins(sampler, tau):
    first, second = draw(sampler, tau)
    tolerance = 0.015 * np.sqrt(1 - tau**2) + 1e-6
    assert stats.kendalltau(first, second).statistic == pytest.approx(tau, abs=tolerance)
    assert stats.kstest(first, "norm").statistic < 0.015
    assert stats.kstest(second, "norm").statistic < 0.015


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("tau", [0.0, 1e-300, 0.5, 1.0])
@pytest.mark.filterwarnings("error")
def test_sampler_is_finite_at_the_most_extreme_draws(sampler, tau):
    ends = [2.0**-53, 0.5, 1 - 2.0**-53]
    uniforms = np.reshape(np.meshgrid(*[ends] * copulas.DRAWS), (copulas.DRAWS, -1))
    assert np.isfinite(sampler(np.full(uniforms.shape[1], tau), uniforms)).all()


@pytest.mark.parametrize(
    ("sampler", "diagonal"),
    [
        (copulas.clayton, lambda u: (2 * u**-2 - 1) ** -0.5),
        (copulas.gumbel, lambda u: u ** np.sqrt(2)),
        (copulas.frank, lambda u: -np.log1p(np.expm1(-5.736 * u) ** 2 / np.expm1(-5.736)) / 5.736),
        (
            copulas.student,
            lambda u: stats.multivariate_t(shape=[[1, 0.5**0.5], [0.5**0.5, 1]], df=4).cdf(
                [stats.t(4).ppf(u)] * 2, maxpts=20_000, random_state=0
            ),
        ),
    ],
)
def test_sampler_is_of_its_family(sampler, diagonal):
    larger = special.ndtr(np.maximum(*draw(sampler, 0.5, n=200_000)))
    for u in (0.02, 0.5, 0.98):
        share = diagonal(u)
        error = np.sqrt(share * (1 - share) / len(larger))
        assert np.mean(larger < u) == pytest.approx(share, abs=4 * error)


@pytest.mark.parametrize("theta", [0.01, 0.06, 1.0, 5.736, 40.0])
def test_frank_parameter_inverts_the_debye_formula(theta):
    tau = 1 - 4 / theta + 4 / theta**2 * integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0]
    assert copulas._frank_theta(np.array([tau]))[0] == pytest.approx(theta, rel=1e-5)


@pytest.mark.parametrize("setting", DISTINCT)
def test_setting_has_its_margins_and_its_true_tau(setting):
    Z, y = simulate(setting, n=60_000)
    first, second = conditional_ranks(setting, Z, y)
    assert stats.kstest(first, "uniform").statistic < 0.008
    assert stats.kstest(second, "uniform").statistic < 0.008
    tau = true_tau(setting, Z)
    for rows in np.split(np.argsort(tau, kind="stable"), 10):
        measured = stats.kendalltau(first[rows], second[rows]).statistic
        assert measured == pytest.approx(tau[rows].mean(), abs=0.03)


def test_covariates_have_the_papers_laws():
    def distance(values, law):
        return stats.kstest(values, law.cdf).statistic

    assert distance(simulate(n=20_000)[0], stats.uniform()) < 0.015
    for setting, laws, tau in [
        ("2d-1", (stats.norm(), stats.uniform(-1, 2)), 0.5),
        ("2d-2", (stats.norm(), stats.uniform(-1, 2)), 0.5),
        ("2d-3", (stats.expon(), stats.norm()), 0.0),
    ]:
        Z, _ = simulate(setting, n=20_000)
        assert max(map(distance, Z.T, laws)) < 0.015
        assert stats.kendalltau(*Z.T).statistic == pytest.approx(tau, abs=0.015)


@pytest.mark.parametrize(
    ("setting", "points", "expected"),
    [
        ("reference", [0, 0.25, 0.5], [0, 0.5625, 0.75]),
        ("reference", [[0.25]], [0.5625]),
        ("reference", 0.5, [0.75]),
        ("f1", [0.49, 0.5], [0.9, 0.1]),
        ("f3", [0.125, 0.25, 0.375], [0.9, 0.5, 0.1]),
        ("f4", [0.25, 0.5, 1], [0.5, 0.1, 0.9]),
        ("2d-1", [[1, -0.5]], [-0.380797]),
        ("2d-2", [[1.5, 0.5]], [0.761594]),
        ("2d-3", [[2, -0.5]], [0.367879]),
    ],
)
def test_true_tau_at_known_points(setting, points, expected):
    np.testing.assert_allclose(true_tau(setting, points), expected, atol=1e-6)


@pytest.mark.parametrize("setting", REFERENCE_NAMES)
def test_other_names_of_the_reference(setting):
    np.testing.assert_array_equal(simulate(setting, n=50)[1], simulate()[1][:50])


@pytest.mark.parametrize(
    ("setting", "shape"),
    [
        ("reference", (3000,)),
        ("2d-1", (3000, 2)),
        ("n8000", (8000,)),
        ("consecutive-9M", (8_997_000,)),
    ],
)
def test_default_sizes(setting, shape):
    Z, y = simulate(setting, chunks="auto")
    assert (Z.shape, y.shape) == (shape, (shape[0], 2))


@pytest.mark.parametrize("setting", DISTINCT)
@pytest.mark.parametrize("chunks", [7001, (1, 0, 2, 19_997)])
def test_chunks_do_not_change_the_rows(setting, chunks):
    Z, y = simulate(setting, n=20_000, random_state=3)
    lazy_Z, lazy_y = simulate(setting, n=20_000, random_state=3, chunks=chunks)
    lazy = dask.compute(lazy_Z, lazy_y, true_tau(setting, lazy_Z), scheduler="sync")
    for computed, expected in zip(lazy, (Z, y, true_tau(setting, Z)), strict=True):
        np.testing.assert_array_equal(computed, expected)


def test_seeds_give_different_rows_in_one_graph():
    samples = [simulate(n=9, random_state=seed, chunks=5)[0] for seed in (0, 1, None, None)]
    assert len(np.unique(da.concatenate(samples).compute())) == 36


def test_only_the_rows_asked_for_are_drawn_and_each_once(monkeypatch):
    drawn = []
    transform = simulation._transform

    def counting(law, uniforms):
        drawn.append(uniforms.shape[1])
        return transform(law, uniforms)

    monkeypatch.setattr(simulation, "_transform", counting)
    dask.compute(*simulate(n=1000, chunks=300), scheduler="sync")
    assert sum(drawn) == 1000

    drawn.clear()
    Z, _ = simulate(n=10**10 + 5, chunks=10**7)
    assert Z[-5:].compute(scheduler="sync").shape == (5,)
    assert drawn == [5]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"setting": "psi1"}, "Unknown setting 'psi1'. Choose one of: reference, "),
        ({"n": 0}, "n=0 .* whole number, 1 or more"),
        ({"n": 2.5}, "n=2.5 .* whole number"),
        ({"random_state": -1}, "random_state=-1 .* 0 or more"),
        ({"chunks": 0}, "chunks=0 .* 1 or more"),
        ({"n": 10, "chunks": (4, 4)}, "8 rows in all, but n=10. Pass sizes that add up"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**arguments)


def test_true_tau_refuses_the_wrong_number_of_covariates():
    with pytest.raises(ValueError, match=r"shape \(3,\).*'2d-1'.*shape \(m, 2\)"):
        true_tau("2d-1", [0.1, 0.2, 0.3])


def test_numpy_samples_do_not_load_dask():
    code = (
        "import sys; from ckt_dask import datasets; datasets.simulate(); "
        "sys.exit('dask' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_weather():
    weather = load_weather()
    assert weather.location.value_counts().to_dict() == {"Seattle": 1461, "New York": 1461}
    assert (weather.date.dt.day_of_year == weather.day_of_year).all()
    may = weather[(weather.location == "Seattle") & (weather.date.dt.month == 5)]
    tau = stats.kendalltau(may.temp_max, may.precipitation).statistic
    assert tau == pytest.approx(-0.47, abs=0.005)
