"""`search=`: its folds, its scores, its record and its refusals."""

import json
from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import AllPairs, LogitCKT, SplineCKT, estimate, load
from ckt_dask.errors import InputError
from tests.analysis.samples import X, simulated

ROWS = simulated(n=600).assign(id=np.arange(600) % 30, day=np.arange(600) // 3)
QUICK = {"method": "logit", "alpha": 1e-4}
SEEN = []


@dataclass(eq=False, repr=False)
class Spy(SplineCKT):
    """Notes the rows of each side, and scores its own `smoothing`, with no fit."""

    def fit(self, Z, y, sample_weight=None, groups=None, time=None):
        if sample_weight is None:
            return super().fit(Z, y, None, groups, time)
        self.trained = np.asarray(sample_weight) > 0
        return self

    def score(self, Z, y, sample_weight=None, groups=None, time=None):
        SEEN.append((self.trained, np.asarray(sample_weight) > 0))
        return -self.smoothing


@pytest.mark.parametrize(
    ("roles", "lazy"),
    [({"groups": "id"}, False), ({"time": "day"}, True), ({"groups": "id", "time": "day"}, False)],
)
def test_no_group_and_no_time_is_on_both_sides(roles, lazy):
    SEEN.clear()
    data = dd.from_pandas(ROWS, npartitions=2) if lazy else ROWS
    given = {role: ROWS[name].to_numpy() if lazy else name for role, name in roles.items()}
    result = estimate(data, X, "z", Spy(), search={"smoothing": [0.25]}, **given)
    assert len(SEEN) == result.search["n_folds"] == (5 if len(roles) == 1 else 3)
    for trained, held in SEEN:
        for name in roles.values():
            assert not set(ROWS[name][trained]) & set(ROWS[name][held])
        if roles == {"time": "day"}:
            # Stretches, and not single days, which would change sides 64 times.
            assert np.count_nonzero(np.diff(held)) <= 14
    assert sum(held for _, held in SEEN).max() == 1
    assert len(roles) == 2 or all((trained ^ held).all() for trained, held in SEEN)


def test_the_winner_follows_the_truth_and_is_refitted_and_saved(tmp_path):
    # The true tau is a parabola, which the straight line of psi1 cannot follow.
    result = estimate(ROWS, X, "z", search={"basis": ["psi1", "psi2"]}, **QUICK)
    direct = LogitCKT("psi2", 1e-4).fit(ROWS[["z"]], ROWS[list(X)])
    np.testing.assert_array_equal(result.model.coef_, direct.coef_)
    result.save(tmp_path / "m.ckt")
    loaded = load(tmp_path / "m.ckt")
    assert loaded.summary().lines["Searched"] == "basis in psi1, psi2 (5 folds of rows)"
    assert json.loads(json.dumps(loaded.to_dict()))["search"]["chosen"] == {"basis": "psi2"}


def test_a_wide_bandwidth_does_not_win_by_the_dependence_that_it_invents():
    noise = np.random.default_rng(0).normal(size=(600, 2))
    rows = pd.DataFrame(noise + 30 * ROWS[["z"]].to_numpy(), columns=X).assign(z=ROWS["z"])
    search = {"bandwidth": [0.3, 0.01, 1e-12]}
    with pytest.warns(UserWarning, match=r"left out bandwidth=1e-12.* no pairs"):
        result = estimate(rows, X, "z", pairs="all", basis="psi1", search=search, **QUICK)
    assert result.model.pairs == AllPairs(0.01)
    assert result.search["candidates"][2]["score"] is None


def test_too_few_groups():
    with pytest.raises(InputError, match="too few to split"):
        estimate(ROWS, X, "z", groups=ROWS["id"] % 2, search={"basis": ["psi1"]}, **QUICK)


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ({"smooth": [1]}, "no parameter 'smooth'.*smoothing"),
        ({"smoothing": [1, -1]}, "smoothing=-1 is not valid"),
        ({"smoothing": "auto"}, "Give a list"),
        ({"smoothing": []}, "Give a list"),
        ({"ties": ["a", "b"]}, "could not be compared"),
        ({"bandwidth": [0.1]}, "pairs='all'"),
        ({"jumps": [False]}, "both given a value and searched"),
        ({"k": range(1, 300)}, "over the limit"),
        (["smoothing"], "Map each"),
    ],
)
def test_a_mistake_is_refused_before_the_data_are_read(search, words):
    with pytest.raises(InputError, match=words):
        estimate("absent.csv", X, "z", search=search, jumps=False)
