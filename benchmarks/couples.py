"""Changed couples among thousands of variables: what is found, what is false, and at what cost.

    python benchmarks/couples.py                       # 2,500 variables on 100 rows, in two arms
    python benchmarks/couples.py --parts errors --variables 1000 --samples 20 --seed 7

`speed` sets the whole call against a loop of `kendalltau` in the same run, which is timed on a
sample of the couples. `errors` plants couples that flip from a correlation of 0.85 to -0.85, among
modules of variables that are as correlated in both arms. It exits with 1 if a line falls short.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from ckt_dask import estimate_matrix

KINDS = ["normal", "heavy tails", "counts", "sparse counts", "ratings", "gaps", "uneven arms"]
# Rows that follow each other, and that come in batches, neither of which the call is told.
KINDS += ["series", "batches"]
N_FLIPPED = 50
FLIP = 0.85
RATE = 0.05


def draw(kind, n_variables, n_rows, rng):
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


def changed_couples(table, names, measure="kendall"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimate_matrix(table, names, "arm", measure=measure).differences("arm")


def speed(args):
    rng = np.random.default_rng(args.seed)
    changed_couples(*draw("normal", 2 * N_FLIPPED + 10, args.rows, rng), args.measure)
    table, names = draw("normal", args.variables, args.rows, rng)
    start = time.perf_counter()
    n_couples = len(changed_couples(table, names, args.measure))
    ours = time.perf_counter() - start

    arms = [own[names].to_numpy().T for _, own in table.groupby("arm")]
    some = rng.integers(args.variables, size=(2000, 2))
    start = time.perf_counter()
    for first, second in some:
        for arm in arms:
            stats.kendalltau(arm[first], arm[second])
    loop = (time.perf_counter() - start) * n_couples / len(some)

    # Linux counts kilobytes, and macOS bytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(
        f"{n_couples:,} couples in {ours:.1f} s: {loop / ours:.0f} times a loop, in {peak:.2f} GB"
    )
    return loop / ours >= 100 and peak < 2.5


def errors(args):
    lines = []
    for kind in args.kinds:
        rng = np.random.default_rng([args.seed, KINDS.index(kind)])
        for _ in range(args.samples):
            table, names = draw(kind, args.variables, args.rows, rng)
            changes = changed_couples(table, names, args.measure)
            flipped = set(zip(names[: 2 * N_FLIPPED : 2], names[1::2], strict=False))
            found = changes[changes["qvalue"] < RATE]
            n_true = len(flipped & set(zip(found["first"], found["second"], strict=True)))
            known = changes.dropna()
            lines.append(
                {
                    "kind": kind,
                    "found": n_true / N_FLIPPED,
                    "false": (len(found) - n_true) / max(len(found), 1),
                    "covered": np.mean((known["lower"] <= 0) & (known["upper"] >= 0)),
                }
            )
    means = pd.DataFrame(lines).groupby("kind", sort=False).mean()
    print(means.round(3).to_string())
    return bool((means["found"] >= 0.9).all() and (means["false"] <= RATE).all())


def main():
    parts = {"speed": speed, "errors": errors}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--variables", type=int, default=2500)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--samples", type=int, default=3)
    parser.add_argument("--measure", default="kendall")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    passed = [parts[name](args) for name in args.parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
