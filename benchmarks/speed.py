"""Time and memory beside their targets, as ratios to baselines measured in the same run."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import cycle
from pathlib import Path

import dask
import numpy as np
from common import (
    WARM_ROWS,
    Report,
    at_least,
    at_most,
    count,
    curve_error,
    error_grid,
    in_fresh_process,
    kendalltau_seconds,
    make_model,
    measure_fit,
    median_seconds,
    note,
    paper_error,
    parser_with_parts,
    run_parts,
    timed,
)
from scipy.stats import gmean, kendalltau
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from varied import LAWS, MARGINS, crowded, varied_table

from ckt_dask import AllPairs, ForestCKT, LogitCKT, SplineCKT, datasets
from ckt_dask.learners.linear import PATH
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bases import expand
from ckt_dask.rows.subsets import folds

# By (rows, covariates): the most that a typical table may take, in multiples of kendalltau.
_TABLE_TARGETS = {
    (3000, 1): 40,
    (30_000, 5): 80,
    (1_000_000, 10): 8,
    (2_000_000, 5): 4,
    (10_000_000, 2): 1,
}
_SLOWEST_OVER_TYPICAL = 2.5
_METHOD_TARGETS = {"tree": 4, "knn": 4, "forest": 20, "network": 20, "xgboost": 20, "auto": 30}
_METHOD_SIZES = {"forest": {"n_estimators": 100}, "network": {"n_estimators": 10}}
_READ_AND_CORRELATE = (
    "import sys, pandas, scipy.stats; rows = pandas.read_csv(sys.argv[1]); "
    "scipy.stats.kendalltau(rows.x1, rows.x2)"
)


def timing(name: str, seconds: float, baseline: float, most: float = 0) -> dict[str, object]:
    note(f"{name}: {seconds:.2f} s")
    target = at_most(seconds / baseline, most) if most else None
    return {"What": name, "Seconds": seconds, "Ratio": seconds / baseline, "Target": target}


def large(report: Report, options: argparse.Namespace) -> None:
    n_rows, baseline = options.rows, kendalltau_seconds(options.rows)
    z, _ = datasets.simulate("reference", n_rows)
    sort = timed(z.argsort)
    rows = [timing("scipy.stats.kendalltau", baseline, baseline)]
    rows.append(timing("np.argsort of z: the limit", sort, baseline))
    cases = [
        ("Default", SplineCKT(), "reference", 0, 0.15),
        ("The same, groups of ten rows", SplineCKT(), "reference", 10, 0.3),
        ("The same, blockwise pairs", SplineCKT(pairs="blockwise"), "reference", 0, 0),
        ("The same, all pairs", SplineCKT(pairs="all"), "reference", 0, 1),
        ("The same, 2d-1: both margins move along z1", SplineCKT(), "2d-1", 0, 1),
        ("Logit, all pairs", LogitCKT(pairs="all"), "reference", 0, 1.5),
    ]
    fits = {}
    for name, model, setting, group_rows, target in cases:
        fit = fits[name] = in_fresh_process(measure_fit, model, setting, n_rows, group_rows, 3)
        memory = 1 + fit.extra_bytes / fit.input_bytes
        used = {"Memory / input": memory, "Its target": at_most(memory, 5)}
        rows.append(timing(name, fit.seconds, baseline, target) | used)
    remark = (
        "Each time is the median of three. Memory is the input plus the first fit's peak of "
        "resident memory, in a fresh process."
    )
    report.table(f"{n_rows:,} rows", rows, remark)

    fit = fits["Default"]
    stages = fit.stages | {"Between the stages": fit.seconds - sum(fit.stages.values())}
    shares = [
        {"Stage": name, "Seconds": s, "Share": f"{s / fit.seconds:.0%}", "Sorts of z": s / sort}
        for name, s in (stages | {"Whole fit": fit.seconds}).items()
    ]
    report.table("Where the default fit's time goes", shares)


def multiple_of_kendalltau(Z: Array, y: Array) -> tuple[float, float]:
    """The default's seconds, and their ratio to kendalltau's on the same rows: each the best."""
    repeats = 7 if len(y) < 10**4 else 2 if len(y) < 10**5 else 1
    first, second = np.ascontiguousarray(y.T)
    baseline = timed(partial(kendalltau, first, second), repeats)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Several blocks of a table that is not small, so that a large one's loops are loaded too.
        with dask.config.set({"ckt.block-rows": WARM_ROWS // 2}):
            SplineCKT().fit(Z[: 2 * WARM_ROWS], y[: 2 * WARM_ROWS])
        seconds = timed(partial(SplineCKT().fit, Z, y), repeats)
    return seconds, seconds / baseline


def tables(report: Report, options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    summary, each = [], []
    for shape, target in _TABLE_TARGETS.items():
        if shape[0] > options.rows:
            continue
        size = f"{shape[0]:,} x {shape[1]}"
        laws = cycle(rng.permutation(list(LAWS)).tolist())
        seconds, ratios = {}, {}
        for margin, law in zip(MARGINS, laws, strict=False):
            name = f"{margin}, {law}"
            table = varied_table(margin, law, shape, rng)
            seconds[name], ratios[name] = multiple_of_kendalltau(*table)
            note(f"{size}, {name}: {seconds[name]:.2f} s")
        each += [
            {"Size": size, "Margins, covariates": name, "Seconds": seconds[name], "Ratio": ratio}
            for name, ratio in ratios.items()
        ]
        typical = float(gmean(list(ratios.values())))
        slowest = max(ratios, key=lambda name: ratios[name])
        summary.append(
            {
                "Rows x covariates": size,
                "Typical seconds": float(gmean(list(seconds.values()))),
                "Typical": typical,
                "Target": at_most(typical, target),
                "Slowest": ratios[slowest],
                "Its target": at_most(ratios[slowest], _SLOWEST_OVER_TYPICAL * target),
                "Its margins, covariates": slowest,
            }
        )
    remark = (
        "Multiples of scipy.stats.kendalltau on the same rows. The typical one is the geometric "
        f"mean over {len(MARGINS)} kinds of margin, to which the laws of the covariates are dealt "
        "at random."
    )
    report.table("The default on a range of tables", summary, remark)
    report.table("Each table", each)


def others(report: Report, options: argparse.Namespace) -> None:
    reference = partial(datasets.simulate, "reference")
    cases = [
        ("Default, 90% of z at its lowest value", SplineCKT(), crowded, options.rows, 0.5),
        ("Forest, with its band", ForestCKT(), reference, 3000, 140),
    ]
    rows = []
    for name, model, sample, n_rows, target in cases:
        Z, y = sample(n_rows)
        model.fit(Z[:WARM_ROWS], y[:WARM_ROWS])
        seconds = median_seconds(partial(model.fit, Z, y), 3 if n_rows > 10**5 else 11)
        rows.append(timing(f"{name}, {n_rows:,} rows", seconds, kendalltau_seconds(n_rows), target))
    report.table("Other fits", rows, "Ratios of medians, to kendalltau on as many rows.")


def methods(report: Report, options: argparse.Namespace) -> None:
    n_rows, baseline = options.method_rows, kendalltau_seconds(options.method_rows)
    rows = [timing("scipy.stats.kendalltau", baseline, baseline)]
    for method in options.methods:
        fit = measure_fit(make_model(method, **_METHOD_SIZES.get(method, {})), "reference", n_rows)
        rows.append(timing(method, fit.seconds, baseline, _METHOD_TARGETS[method]))
    report.table(f"{n_rows:,} rows", rows, "The forest has 100 trees; there are ten networks.")


def command(report: Report, options: argparse.Namespace) -> None:
    def run(*words: object, **settings: str) -> None:
        # As in an installed package, the modules' bytecode is kept from one run to the next.
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
        command, environment = list(map(str, words)), os.environ | bytecode | settings
        subprocess.run(command, check=True, capture_output=True, env=environment)

    python, ckt = sys.executable, Path(sys.executable).with_name("ckt")
    columns = "--between", "x1", "x2", "--given", "z"
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "rows.csv")
        run(ckt, "simulate", "reference", "--rows", 600, "--out", small)
        run(ckt, "simulate", "reference", "--rows", options.rows, "--out", path)
        # The first run compiles the loops.
        run(ckt, "fit", small, *columns)
        run(python, "-c", _READ_AND_CORRELATE, small)
        rows = []
        for n_rows, own, target, repeats in ((options.rows, path, 1.5, 1), (600, small, 1.8, 5)):
            theirs = median_seconds(partial(run, python, "-c", _READ_AND_CORRELATE, own), repeats)
            ours = median_seconds(partial(run, ckt, "fit", own, *columns), repeats)
            rows.append(timing(f"pandas and SciPy, {n_rows:,} rows", theirs, theirs))
            rows.append(timing(f"ckt fit, {n_rows:,} rows", ours, theirs, target))
        first = median_seconds(
            lambda: run(ckt, "fit", small, *columns, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
        )
        rows.append(timing("The first of those, over a later one", first, ours, 3))
        numpy = timed(lambda: run(python, "-c", "import numpy"), repeats=10)
        rows += [
            timing('python -c "import numpy"', numpy, numpy),
            timing("ckt --help", timed(lambda: run(ckt, "--help"), repeats=10), numpy, 2),
        ]
    report.table("Whole processes, on a CSV file", rows)


class ListedPairs:
    """Algorithm 1 in plain NumPy, with the basis psi6 at the pairs' midpoints."""

    def __init__(self, z: Array, y: Array, bandwidth: float) -> None:
        first, second = np.nonzero(np.triu(np.abs(z[:, None] - z) < bandwidth, 1))
        self.first, self.second, self._low, self._range = first, second, z.min(), np.ptp(z)
        self.weight = 1 - ((z[first] - z[second]) / bandwidth) ** 2
        self.concordant = np.equal(*(y[first] > y[second]).T)
        self.columns = self.basis((z[first] + z[second]) / 2)

    def basis(self, z: Array) -> Array:
        return np.column_stack(expand("psi6", (z - self._low) / self._range))

    def within(self, rows: Array) -> Array:
        return rows[self.first] & rows[self.second]


def sklearn_lasso(z: Array, y: Array, bandwidth: float) -> Array:
    """The curve from scikit-learn's L1 logistic regression, with LogitCKT's folds and penalties."""
    pairs = ListedPairs(z, y, bandwidth)
    label, weight = pairs.concordant, pairs.weight
    mean = np.average(pairs.columns, axis=0, weights=weight)
    deviation = np.sqrt(np.average((pairs.columns - mean) ** 2, axis=0, weights=weight))
    X = (pairs.columns - mean) / deviation
    alphas = PATH * np.abs((weight * label) @ X).max() / weight.sum()

    def fit(chosen: Array | slice, alpha: float) -> LogisticRegression:
        model = LogisticRegression(solver="liblinear", C=1 / (alpha * weight[chosen].sum()))
        # Before version 1.8, l1_ratio alone does not choose the penalty.
        model.set_params(**{"penalty": "l1"} if model.penalty == "l2" else {"l1_ratio": 1})
        # liblinear penalises the intercept, less so the larger its column is.
        model.set_params(intercept_scaling=100, random_state=0)
        return model.fit(X[chosen], label[chosen], weight[chosen])

    positions, losses = np.arange(len(z), dtype=np.uint64), np.zeros(len(alphas))
    subsets = [pairs.within(subset.members(positions)) for subset in folds(seed=0).values()]
    for train, held in zip(subsets[::2], subsets[1::2], strict=True):
        for index, alpha in enumerate(alphas):
            chance = fit(train, alpha).predict_proba(X[held])[:, 1]
            losses[index] += weight[held] @ (chance - label[held]) ** 2
    best = fit(slice(None), alphas[losses.argmin()])
    return 2 * best.predict_proba((pairs.basis(error_grid()) - mean) / deviation)[:, 1] - 1


def sklearn_forest(z: Array, y: Array, bandwidth: float) -> Array:
    pairs = ListedPairs(z, y, bandwidth)
    forest = RandomForestClassifier(100, n_jobs=-1, random_state=0)
    forest.fit(pairs.columns, pairs.concordant, pairs.weight)
    return 2 * forest.predict_proba(pairs.basis(error_grid()))[:, 1] - 1


def against_sklearn(report: Report, options: argparse.Namespace) -> None:
    z, y = datasets.simulate("reference", options.listed_rows)
    # A third of Scott's rule, as AllPairs would choose.
    bandwidth = float(z.std() * len(z) ** -0.2 / 3)
    truth = datasets.true_tau("reference", error_grid())
    contests = [
        ("L1 logistic regression", sklearn_lasso, ["logit"], 50),
        ("random forest", sklearn_forest, [m for m in options.methods if m != "auto"], 10),
    ]
    for name, rival, ours, target in contests:
        start = time.perf_counter()
        error = paper_error(rival(z, y, bandwidth), truth)
        baseline = time.perf_counter() - start
        rows = [{"What": f"NumPy and scikit-learn's {name}", "Seconds": baseline, "Error": error}]
        for method in ours:
            model = make_model(method, pairs=AllPairs(bandwidth), **_METHOD_SIZES.get(method, {}))
            seconds = timed(partial(model.fit, z, y), repeats=4)
            gain, error = baseline / seconds, curve_error(model, "reference")
            verdict = {"Times faster": gain, "Target": at_least(gain, target)}
            rows.append({"What": method, "Seconds": seconds, "Error": error} | verdict)
        remark = "The error is 1000 x the mean squared error of tau, on this one sample."
        report.table(f"All pairs of {len(z):,} rows, against the {name}", rows, remark)


PARTS = {
    "tables": tables,
    "large": large,
    "others": others,
    "methods": methods,
    "command": command,
    "sklearn": against_sklearn,
}


def main() -> None:
    parser = parser_with_parts(__doc__, PARTS)
    add, names = parser.add_argument, list(_METHOD_TARGETS)
    add("--rows", type=count, default=10_000_000, help="the most, or the large table's")
    add("--seed", type=int, default=0, help="for tables")
    add("--method-rows", type=count, default=1_000_000, help="for methods")
    add("--listed-rows", type=count, default=3000, help="for sklearn")
    add("--methods", nargs="*", choices=names, default=names, help="for methods and sklearn")
    run_parts("speed", PARTS, parser.parse_args())


if __name__ == "__main__":
    main()
