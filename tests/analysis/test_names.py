"""A column's name changes no answer, even if the package or pandas uses it for something else."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import estimate, estimate_matrix, regress
from ckt_dask.cli import main
from ckt_dask.errors import InputError

RANDOM = np.random.default_rng(0)
A, B, C = np.exp(RANDOM.normal(size=(3, 120)) + RANDOM.normal(size=120))
ROWS = pd.DataFrame(
    {
        "a": A,
        "b": B,
        "limited": np.where(C < 0.3, "<0.3", C.round(4).astype(str)),
        "z": RANDOM.random(120),
        "site": RANDOM.choice(["p", "q"], 120),
        "seen": RANDOM.random(120) < 0.85,
        "w": RANDOM.uniform(0.5, 2, 120),
    }
)
# With as many names as columns, each of the turns of a list puts each name in another role.
HOSTILE = [
    ["self", "first", "second", "tau", "chunks", "rows", "Treatment"],
    ["lower", "level", "covariate", "weight", "index", "weight is a limit", "tau_"],
]


def answers(names):
    """The numbers of every kind of table, when the columns of ROWS have these names."""
    a, b, limited, z, site, seen, w = names
    rows = ROWS.set_axis(names, axis=1)
    result = estimate(dd.from_pandas(rows, 1), (limited, b), [z, site], sample_weight=w)
    tables = [
        result.table(),
        result.average(z, bins=2),
        estimate(rows, (a, b), events={a: seen}).average(),
        estimate(rows, (a, b), events={b: seen}).average(),
        estimate_matrix(rows, [a, b], z).table([0.5]),
        regress(rows, (a, b), f"C({site if site.isidentifier() else f'`{site}`'})").coefficients(),
    ]
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


@pytest.fixture(scope="module")
def expected():
    return answers(list(ROWS))


@pytest.mark.filterwarnings("ignore:.*detection limit")
@pytest.mark.parametrize(
    "names", [np.roll(own, turn).tolist() for own in HOSTILE for turn in range(7)], ids="-".join
)
def test_names_change_no_answer(names, expected):
    np.testing.assert_allclose(answers(names), expected)


def test_a_column_that_hides_a_function_of_the_formula_is_refused():
    with pytest.raises(InputError, match=r"'C' is both a column and a function.*Rename"):
        regress(ROWS.rename(columns={"z": "C"}), ("a", "b"), "C + C(site)")


def test_the_commands_keep_a_users_columns_beside_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ROWS.rename(columns={"z": "self", "w": "variable"}).sort_values("variable")
    rows[:100].to_csv("early.csv", index=False)
    rows[100:].to_csv("late.csv", index=False)
    for line in (
        "fit early.csv --between a b --given self --by self --bins 2",
        "matrix early.csv --variables a b --given self --time variable --save m.ckt",
        "forecast m.ckt late.csv --out out.csv",
    ):
        assert main(line.split()) == 0
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["variable_"][::2], rows["variable"][100:])
    assert table["variable"].tolist() == ["a", "b"] * 20
