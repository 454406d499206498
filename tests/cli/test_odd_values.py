"""The commands refuse codes and take each way out, and overwrite no file that was not named."""

import io
from pathlib import Path

import pandas as pd
import pytest

ROLES = "--between x1 x2 --given z"


@pytest.fixture
def coded(ckt):
    """coded.csv is rows.csv, with -999 for every tenth z."""
    rows = pd.read_csv("rows.csv")
    rows.assign(z=rows["z"].mask(rows.index % 10 == 0, -999)).to_csv("coded.csv", index=False)


@pytest.mark.parametrize(
    "command",
    [
        f"fit coded.csv {ROLES}",
        "regress coded.csv --between x1 x2 --formula z",
        "matrix coded.csv --variables x1 x2 --given z",
    ],
)
def test_a_code_has_two_ways_out(command, ckt, coded):
    status, _, err = ckt(command)
    assert (status, "--missing -999" in err, "--as-is z" in err) == (2, True, True)
    assert "540 used" in ckt(f"{command} --missing -999").out
    assert "600 used" in ckt(f"{command} --as-is z").out


def test_predict_refuses_a_code_unless_the_fit_or_the_user_keeps_it(ckt, coded):
    ckt(f"fit rows.csv {ROLES} --save clean.ckt")
    status, _, err = ckt("predict clean.ckt coded.csv")
    assert (status, "--missing -999" in err, "--as-is z" in err) == (2, True, True)
    table = pd.read_csv(io.StringIO(ckt("predict clean.ckt coded.csv --missing -999").out))
    assert table["tau"].isna().sum() == 60
    assert ckt("predict clean.ckt coded.csv --as-is z").status == 0
    ckt(f"fit coded.csv {ROLES} --as-is z --save kept.ckt")
    assert ckt("predict kept.ckt coded.csv").status == 0


def test_predict_spells_a_label_as_the_fit_did(ckt):
    ckt("fit weather.csv --between temp_max wind --given location --time date --save m.ckt")
    Path("places.csv").write_text("location\nSeattle\nSEATTLE\n")
    table = pd.read_csv(io.StringIO(ckt("predict m.ckt places.csv").out))
    assert table["tau"][0] == table["tau"][1]


@pytest.mark.parametrize("command", ["demo", f"compare rows.csv {ROLES} --methods spline"])
def test_a_figure_that_was_not_named_gets_a_new_file(command, ckt):
    stem = f"ckt-{command.split()[0]}"
    mine = Path(f"{stem}.png")
    mine.write_text("mine")
    Path(f"{stem}-2.png").symlink_to("elsewhere.png")
    assert f"Wrote the figure to {stem}-3.png" in ckt(command).err
    assert Path(f"{stem}-3.png").read_bytes().startswith(b"\x89PNG")
    assert (mine.read_text(), Path("elsewhere.png").exists()) == ("mine", False)
