import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import LogitCKT, SplineCKT, TreeCKT
from ckt_dask.analysis.comparison import compare
from ckt_dask.analysis.dataset import Roles, RowRoles
from ckt_dask.analysis.holding_out import Units
from ckt_dask.rows.subsets import subsample
from tests.analysis.samples import X, simulated


def test_a_curve_beats_a_line_on_a_wavy_truth():
    models = {"logit": LogitCKT(basis="psi1"), "spline": SplineCKT()}
    scores = compare(models, Roles(X, "z").read(simulated("f3")), 0.25, 0).scores
    assert scores["method"].tolist() == ["spline", "logit"]
    assert scores["behind"].tolist() == pytest.approx([0, 0.017], abs=0.008)
    assert models["spline"].n_rows_ == pytest.approx(2250, abs=75)


def test_overfitting_is_punished():
    models = {"tree": TreeCKT(max_leaf_nodes=500), "spline": SplineCKT()}
    scores = compare(models, Roles(X, "z").read(simulated()), 0.25, 0).scores
    assert scores["method"][0] == "spline"
    assert scores["behind"][1] > 0.005


def weights_of_sides(dataset, held):
    units = Units.of(dataset)
    return [units.inputs(side)[2] for side in (held.complement(), held)]


@pytest.mark.parametrize("groups", [None, "g"])
def test_the_split_is_a_partition_whatever_the_chunks(groups):
    frame = simulated(n=600).assign(w=np.arange(1.0, 601), g=np.arange(600) % 60)
    held = subsample(0, "compare", 0, 0.25)
    roles = Roles(X, "z", per_row=RowRoles("w", groups))
    training, testing = weights_of_sides(roles.read(frame), held)
    assert ((training > 0) != (testing > 0)).all()
    assert (training + testing == frame["w"]).all()
    sides = frame.assign(held=testing > 0).groupby("g")["held"].nunique()
    assert sides.max() == (1 if groups else 2)
    lazy = weights_of_sides(roles.read(dd.from_pandas(frame, npartitions=7)), held)
    assert lazy[1].compute().tolist() == testing.tolist()


@pytest.mark.parametrize("lazy", [False, True])
def test_a_row_is_held_out_with_its_copies(lazy):
    frame = pd.concat([simulated(n=400)] * 4)
    frame[list(X)] = frame[list(X)].sub(frame[list(X)].median()).clip(0)
    frame = frame.reset_index(names="row")
    dataset = Roles(X, "z").read(dd.from_pandas(frame, npartitions=3) if lazy else frame)
    _, testing = weights_of_sides(dataset, subsample(0, "compare", 0, 0.25))
    frame["held"] = np.asarray(testing) > 0
    zeros = (frame[list(X)] == 0).all(axis=1)
    assert frame[~zeros].groupby("row")["held"].nunique().max() == 1
    assert frame.groupby(zeros)["held"].mean().tolist() == pytest.approx([0.25, 0.25], abs=0.08)


def test_a_dask_frame_gives_the_same_score():
    frame = simulated(n=600)
    scores = [
        compare({"spline": SplineCKT()}, Roles(X, "z").read(data), 0.3, 1).scores["score"][0]
        for data in (frame, dd.from_pandas(frame, npartitions=3))
    ]
    assert scores[1] == pytest.approx(scores[0], abs=1e-8)
