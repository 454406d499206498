"""Heat maps of couples and of their changes, and the command that writes their tables."""

import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate_matrix
from ckt_dask.cli import main
from tests.matrices.tables import FEW, MANY, panel


def maps_of(figure):
    return [ax for ax in figure.axes if ax.images]


def names_along(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


def test_a_small_map_has_the_users_order_with_numbers_and_stars(tmp_path):
    table, _ = panel(FEW)
    names = ["v3", "v0", "$v4$", "v1"]
    matrix = estimate_matrix(table.rename(columns={"v4": "$v4$"}), names)
    (ax,) = maps_of(matrix.plot(tmp_path / "map.png"))
    couples = matrix.couples()
    texts = [text.get_text() for text in ax.texts]

    assert names_along(ax) == ["v3", "v0", r"\$v4\$", "v1"]
    assert ax.images[0].get_array()[0, 1] == pytest.approx(couples["tau"][0])
    assert texts[0] == f"{couples['tau'][0]:.2f}"
    assert sum("*" in text for text in texts) == 2 * (couples["qvalue"] < 0.05).sum() > 0


def test_a_large_map_is_clustered(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 30)) + 2 * rng.normal(size=(80, 2))[:, np.arange(30) % 2]
    (ax,) = maps_of(estimate_matrix(pd.DataFrame(y), range(30)).plot(tmp_path / "map.png"))
    assert np.count_nonzero(np.diff(np.array(names_along(ax), int) % 2)) == 1
    assert not ax.texts


def test_a_map_of_changes_shows_the_variables_that_change(tmp_path):
    table, names = panel(90)
    matrix = estimate_matrix(table, names[::-1], "arm")
    first, second, change = maps_of(matrix.plot(tmp_path / "changes.png"))
    shown = names_along(change)
    place = shown.index("v0"), shown.index("v1")
    values = [ax.images[0].get_array()[place] for ax in (first, second, change)]

    assert len(shown) == 40
    assert first.get_title() == "arm = a"
    assert values[2] == pytest.approx(values[0] - values[1], abs=1e-6)
    assert values[2] == pytest.approx(matrix.differences("arm")["difference"].iloc[-1], abs=1e-6)
    assert list(place) in change.collections[0].get_offsets().tolist()


def test_three_bins_give_a_map_for_every_two(tmp_path):
    table, names = panel(3)
    figure = estimate_matrix(table, names, "age").plot(tmp_path / "bins.png", by="age", bins=3)
    assert [ax.get_title().count("age = ") for ax in maps_of(figure)] == [2, 2, 2]


@pytest.mark.parametrize("width", [3, MANY])
def test_the_command_writes_the_couples_and_their_changes(width, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table, names = panel(width, gaps=0.1)
    table.to_csv("rows.csv", index=False)
    start = ["matrix", "rows.csv", "--variables", *names]

    assert main([*start, "--measure", "spearman", "--couples", "couples.csv"]) == 0
    expected = table[names].corr("spearman").loc["v0", "v2"]
    assert pd.read_csv("couples.csv")["rho"][1] == pytest.approx(expected)
    assert ("Stars mark" in capsys.readouterr().out) == (width == 3)

    outputs = ["--out", "changes.csv", "--plot", "changes.png", "--save", "matrix.ckt"]
    assert main([*start, "--given", "arm", "--by", "arm", *outputs]) == 0
    assert main(["show", "matrix.ckt", "--by", "arm", "--out", "again.csv"]) == 0
    expected = estimate_matrix(table, names, "arm").differences("arm")
    for name in "changes.csv", "again.csv":
        pd.testing.assert_frame_equal(pd.read_csv(name), expected, check_dtype=False)

    assert main([*start, "--by", "arm"]) == 2
    assert "Add it to --given" in capsys.readouterr().err
