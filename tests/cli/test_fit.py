import io
import os
from pathlib import Path

import pandas as pd
import pytest

from ckt_dask import AllPairs, ConsecutivePairs, NearbyPairs, estimate, load
from ckt_dask.errors import SetupError
from ckt_dask.estimators.base import Estimator
from ckt_dask.files import limits
from tests.analysis.samples import RAIN, X, simulated

FIT = "fit rows.csv --between x1 x2 --given z"
WEATHER = "fit weather.csv --between temp_max precipitation"


def test_by_default_a_summary_and_a_short_table_are_printed(ckt):
    status, out, err = ckt(FIT)
    result = estimate("rows.csv", X, "z")
    assert (status, err) == (0, "")
    summary, table, footer = out.split("\n\n")
    assert summary == result.summary()
    assert table.splitlines()[1].split()[1] == f"{result.table()['tau'][0]:.3f}"
    assert (len(table.splitlines()), "100 rows" in footer) == (12, True)


def test_standard_output_holds_only_the_csv(ckt):
    given = "--given day_of_year location --cyclic day_of_year=365.25"
    status, out, err = ckt(f"{WEATHER} {given} --out - --plot w.svg --level 0.9 --ties b")
    result = estimate(
        "weather.csv", RAIN, ["day_of_year", "location"], cyclic={0: 365.25}, ties="b"
    )
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), result.table(level=0.9))
    assert "2,922 used" in err
    assert "<svg" in Path("w.svg").read_text()


def test_a_warning_is_one_note(ckt):
    rows = simulated(n=200).round(3).set_axis(["z", "a", "b"], axis=1).astype({"a": str})
    rows.loc[[3, 7], "a"] += "*"
    rows.to_csv("flagged.csv", index=False)
    status, _, err = ckt("fit flagged.csv --between a b --given z")
    assert status == 0
    (note,) = err.splitlines()
    assert note.startswith("Note: ")
    assert "mark such as *" in note


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--min-lag 3 --seed 7", {"pairs": NearbyPairs(min_lag=3), "random_state": 7}),
        ("--bandwidth 0.1 --kernel uniform", {"pairs": AllPairs(0.1, "uniform")}),
        ("--pairs consecutive --ties drop", {"pairs": ConsecutivePairs(), "ties": "drop"}),
        ("--method kernel --bandwidth 0.2", {"bandwidth": 0.2}),
        ("--method tree --set max_cells=None", {"max_cells": None}),
        ("--method logit --set basis=psi2 --set alpha=1e-2", {"basis": "psi2", "alpha": 0.01}),
    ],
)
def test_flags_reach_the_model(ckt, flags, expected):
    assert ckt(f"{FIT} {flags} --save m.ckt").status == 0
    assert expected.items() <= load("m.ckt").model.get_params().items()


def test_at_and_at_file(ckt):
    Path("at.csv").write_text("Location,Date\nSeattle,2013-05-01\nSeattle,2020-01-01\n")
    base = f"{WEATHER} --given date location --ties b"
    listed = ckt(f"{base} --at 2013-05-01 2020-01-01 --out -").out.splitlines()
    filed = ckt(f"{base} --at-file at.csv --out -").out.splitlines()
    tables = [pd.read_csv(io.StringIO("\n".join(t))) for t in (filed, [listed[0], *listed[3:]])]
    pd.testing.assert_frame_equal(*tables)
    assert tables[0]["extrapolated"].tolist() == [False, True]
    assert ckt(f"{base} --at 2020-01-01").out.endswith("extrapolated\n")


def test_the_readers_flags(ckt):
    frame = simulated(n=300).round(3).assign(é=[1, 2] * 150, id=range(300), w=2)
    frame.loc[:9, "x1"] = -999
    text = frame.to_csv(sep=":", decimal=",", index=False)
    Path("odd.txt").write_text(f"An export\n{text}", encoding="cp1252")
    flags = "--delimiter : --decimal , --encoding cp1252 --header-line 2 --missing -999"
    roles = "--between x1 x2 --given z é --categorical é --groups id --weights w"
    status, out, _ = ckt(f"fit odd.txt {roles} {flags}")
    assert status == 0
    for words in ("290 used, 10 dropped", "é has 2 levels", "290, by id"):
        assert words in out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit row.csv --between x1 x2 --given z", "Did you mean rows.csv?"),
        ("fit rows.csv --between x1 x2 --given zz", "Did you mean 'z'?"),
        ("compare rows.csv --between x1 x2", "required: --given"),
        (f"{FIT} --out rows.csv", "would overwrite the input"),
        (f"{FIT} --at-file weather.csv --out weather.csv", "would overwrite the input"),
        (f"{FIT} --out absent/t.csv", "there is no folder"),
        (f"{FIT} --out t.json", "End it in .csv"),
        (f"{FIT} --plot t.csv", "End it in .png"),
        (f"{FIT} --plot t.png --save t.png", "Two outputs"),
        (f"{FIT} --save -", "Name a file"),
        (f"{FIT} --level 95", "such as 0.9"),
        (f"{FIT} --at low", "Give numbers"),
        (f"{FIT} --at-file weather.csv", "no column 'z'"),
        (f"{FIT} --cyclic z", "such as hour=24"),
        (f"{FIT} --cyclic x1=3", "not a covariate"),
        (f"{FIT} --pairs nearby --bandwidth 1", "--pairs all or --pairs consecutive"),
        (f"{FIT} --pairs consecutive --min-lag 1", "--pairs nearby or --pairs all"),
        (f"{FIT} --bandwidth -1", "positive number"),
        (f"{FIT} --kernel box", "Choose from"),
        (f"{FIT} --method kernel --pairs all", "--pairs does not apply"),
        (f"{FIT} --set depth=3", "no parameter 'depth'"),
        (f"{FIT} --decimal x", "--decimal"),
        (f"{FIT} --workers 0", "Give 1 or more"),
    ],
)
def test_a_mistake_exits_with_2_before_any_fit(ckt, monkeypatch, line, words):
    monkeypatch.setattr(Estimator, "fit", lambda *_: pytest.fail("the fit started"))
    status, out, err = ckt(line)
    assert (status, out) == (2, "")
    assert words in err
    assert sorted(os.listdir()) == ["rows.csv", "weather.csv"]


def test_a_bad_cell_inside_a_task_is_a_message(ckt, monkeypatch):
    monkeypatch.setattr(limits, "PARTITION_BYTES", 50_000)
    Path("long.csv").write_text(simulated(n=6000).to_csv(index=False) + "0.5,oops,1\n")
    status, _, err = ckt("fit long.csv --between x1 x2 --given z")
    assert (status, len(err.splitlines())) == (2, 1)
    assert "line 6002, column 'x1': 'oops' is not a number" in err


@pytest.mark.parametrize("kind", [SetupError, ConnectionError, ImportError])
def test_trouble_with_the_setup_is_a_message(ckt, monkeypatch, kind):
    def fail(*_):
        raise kind("The cause. The remedy.")

    monkeypatch.setattr(Estimator, "fit", fail)
    assert ckt(FIT) == (2, "", "ckt: error: The cause. The remedy.\n")


def test_one_adjusted_tau_with_time_and_groups_of_two_columns(ckt):
    roles = "--adjust-for day_of_year location --time date --groups location day_of_year"
    status, out, err = ckt(f"{WEATHER} {roles} --ties b --save m.ckt --plot m.png")
    assert (status, "Note" in err) == (0, False)
    assert "adjusted for day_of_year and location" in out
    assert "by location and day_of_year" in out
    assert f"{load('m.ckt').average()['tau'][0]:.3f} (95% interval" in out
    assert ckt("predict m.ckt weather.csv --out p.csv").status == 0
    assert pd.read_csv("p.csv")["tau"].nunique() == 1


def test_compare_holds_out_stretches_of_time(ckt):
    roles = "--between temp_max wind --given day_of_year --adjust-for location --time date"
    status, out, _ = ckt(f"compare weather.csv {roles} --methods spline logit --ties b")
    assert (status, "75% of the stretches of time" in out) == (0, True)


def test_a_search(ckt):
    line = "fit rows.csv --between x1 x2 --given z --method logit --set alpha=1e-4"
    run = ckt(f"{line} --search basis=psi2 --search bandwidth=.1 --out -")
    assert "basis=psi2, bandwidth=0.1" in run.err
    assert run.out == ckt(f"{line} --set basis=psi2 --bandwidth 0.1 --out -").out
    assert "both given a value and searched" in ckt(f"{line} --search alpha=1,2").err
