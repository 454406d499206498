"""Changed couples among thousands of variables: what is found, what is false, and at what cost.

`speed` sets the whole call against a loop of `kendalltau` over both arms, which is timed on a
sample of the couples. `errors` plants couples that flip from a correlation of 0.85 to -0.85, among
modules of variables that are as correlated in both arms.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import Peak, Report, at_least, at_most, parser_with_parts, run_parts, timed
from scipy import stats

from ckt_dask import estimate_matrix

KINDS = ["normal", "heavy tails", "counts", "sparse counts", "ratings", "gaps", "uneven arms"]
# Rows that follow each other, and that come in batches, neither of which the call is told.
KINDS += ["series", "batches"]
N_FLIPPED = 50
FLIP = 0.85
RATE = 0.05
N_TIMED = 2000

Table = tuple[pd.DataFrame, list[str]]


def draw(kind: str, n_variables: int, n_rows: int, rng: np.random.Generator) -> Table:
    """The table, and its variables' names. The couples (0, 1), (2, 3) and so on are flipped."""
    in_first = np.arange(n_rows) < n_rows * (0.25 if kind == "uneven arms" else 0.5)
    y = rng.normal(size=(n_rows, n_variables))
    shared = rng.choice([0, 0.4, 0.8], n_variables) * (np.arange(n_variables) >= 2 * N_FLIPPED)
    if kind == "series":
        for row in range(1, n_rows):
            y[row] = shared * y[row - 1] + np.sqrt(1 - shared**2) * y[row]
    elif kind == "batches":
        batch = np.arange(n_rows) // 10
        y = np.sqrt(shared) * rng.normal(size=y.shape)[batch] + np.sqrt(1 - shared) * y
    first, second = y[:, : 2 * N_FLIPPED : 2], y[:, 1 : 2 * N_FLIPPED : 2]
    second[:] = np.where(in_first, FLIP, -FLIP)[:, None] * first + np.sqrt(1 - FLIP**2) * second

    others = y[:, 2 * N_FLIPPED :]
    module = rng.integers(10, size=others.shape[1])
    loading = rng.uniform(-0.95, 0.95, others.shape[1])
    others[:] = (
        loading * rng.normal(size=(n_rows, 10))[:, module] + np.sqrt(1 - loading**2) * others
    )
    # An arm also shifts some variables, which changes no couple.
    y += np.outer(in_first, rng.normal(size=n_variables)) * (kind in ("normal", "gaps"))

    shares = stats.norm.cdf(y)
    if kind == "heavy tails":
        y /= np.sqrt(rng.chisquare(3, size=(n_rows, 1)) / 3)
    elif kind in ("counts", "sparse counts"):
        mean = np.exp(rng.uniform(np.log(5), np.log(500), n_variables))
        if kind == "sparse counts":
            mean[2 * N_FLIPPED :] = np.exp(rng.uniform(-3.5, 1, others.shape[1]))
        size = rng.uniform(1, 5, n_variables)
        y = stats.nbinom.ppf(shares, size, size / (size + mean))
    elif kind == "ratings":
        y = np.ceil(5 * shares)
    elif kind == "gaps":
        y[rng.random(y.shape) < 0.1] = np.nan
    names = [f"g{number}" for number in range(n_variables)]
    return pd.DataFrame(y, columns=names).assign(arm=np.where(in_first, "a", "b")), names


def changed_couples(table: pd.DataFrame, names: list[str], measure: str) -> pd.DataFrame:
    return estimate_matrix(table, names, "arm", measure=measure).differences("arm")


def speed(report: Report, options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    changed_couples(*draw("normal", 2 * N_FLIPPED + 10, options.rows, rng), options.measure)
    table, names = draw("normal", options.variables, options.rows, rng)
    with Peak() as memory:
        seconds = timed(lambda: changed_couples(table, names, options.measure))

    arms = [own[names].to_numpy().T for _, own in table.groupby("arm")]
    some = rng.integers(len(names), size=(N_TIMED, 2))
    of_some = timed(lambda: [stats.kendalltau(*arm[couple]) for couple in some for arm in arms])
    n_couples = len(names) * (len(names) - 1) // 2
    ratio = of_some * n_couples / N_TIMED / seconds
    gigabytes = memory.value / 1e9
    row = {"couples": n_couples, "seconds": seconds, "times a loop": ratio, "GB": gigabytes}
    verdicts = {"speed": at_least(ratio, 100), "memory": at_most(gigabytes, 2.5)}
    remark = "The targets are for 2,500 variables on 100 rows."
    report.table("The fit and its differences", [row | verdicts], remark)


def rates(kind: str, options: argparse.Namespace, rng: np.random.Generator) -> dict[str, float]:
    table, names = draw(kind, options.variables, options.rows, rng)
    changes = changed_couples(table, names, options.measure).dropna()
    found = changes[changes["qvalue"] < RATE]
    flipped = set(zip(names[: 2 * N_FLIPPED : 2], names[1::2], strict=False))
    n_true = len(flipped & set(zip(found["first"], found["second"], strict=True)))
    return {
        "found": n_true / N_FLIPPED,
        "false": (len(found) - n_true) / max(len(found), 1),
        "covered": np.mean((changes["lower"] <= 0) & (changes["upper"] >= 0)),
    }


def errors(report: Report, options: argparse.Namespace) -> None:
    rows = []
    for kind in options.kinds:
        rng = np.random.default_rng([options.seed, KINDS.index(kind)])
        means = pd.DataFrame([rates(kind, options, rng) for _ in range(options.samples)]).mean()
        verdicts = {"power": at_least(means["found"], 0.9), "rate": at_most(means["false"], RATE)}
        rows.append({"kind": kind} | means.to_dict() | verdicts)
    report.table("Flipped couples found, and the share of discoveries that are false", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"speed": speed, "errors": errors}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--variables", type=int, default=2500)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--samples", type=int, default=4)
    parser.add_argument("--measure", default="kendall")
    parser.add_argument("--seed", type=int, default=0)
    run_parts("couples", parts, parser.parse_args())
