"""The test of independence: its size, power and time, beside causal-learn's RCIT.

`size` draws true nulls with each kind of margin and of rows, and `power` couples that depend on
each other by three to six standard errors. `time` is processor time for one test, `search` runs
causal-learn's PC, and `large` sets a million rows against `estimate`.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from causal_tables import FORMS, MARGINS, PLAIN, ROWS, Table, graph, with_margin
from causallearn.search.ConstraintBased.PC import pc
from causallearn.utils.cit import CIT
from common import Report, at_least, at_most, parallel_map, parser_with_parts, run_parts, timed
from threadpoolctl import threadpool_limits

from ckt_dask import Independence, causal, estimate, independence

NULLS = {name: partial(with_margin, margin) for name, margin in MARGINS.items()} | ROWS
SIZES, WIDTHS = (500, 2000), (1, 3, 6)
GRAPHS = (8, 12, 16, 20)


def ours(table: Table) -> Independence:
    return independence(table.frame, ("x", "y"), table.given, **table.options)


def rcit(table: Table) -> float:
    return CIT(table.frame.to_numpy(float), "rcit")(0, 1, range(2, table.frame.shape[1]))


def cpu_seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def _null(case: tuple[str, int, int, list[int]]) -> dict[str, object]:
    kind, n, d, seed = case
    table = NULLS[kind](n, d, np.random.default_rng(seed))
    test = ours(table)
    return {"kind": kind, "d": d, "pvalue": test.pvalue, "full": "in full" in test.margins}


def size(report: Report, options: argparse.Namespace) -> None:
    cells = product(options.kinds, options.rows, WIDTHS, range(options.samples))
    cases = [(*cell[:3], [options.seed, number]) for number, cell in enumerate(cells)]
    found = pd.DataFrame(parallel_map(_null, cases, label="Testing"))
    rows = []
    for kind, own in [*found.groupby("kind", sort=False), ("all", found)]:
        rejected = own["pvalue"] < 0.05
        by_width = rejected.groupby(own["d"]).mean().add_prefix("d = ").to_dict()
        rates = {"at 5%": rejected.mean(), "at 1%": (own["pvalue"] < 0.01).mean()}
        others = {"full margins": own["full"].mean()}
        verdict = {"size": at_most(rates["at 5%"], 0.065 if kind == "all" else 0.09)}
        rows.append({"kind": kind, "tables": len(own)} | rates | by_width | others | verdict)
    report.table("True nulls that are rejected", rows)


def _alternative(case: tuple[str, int, list[int]]) -> dict[str, object]:
    form, n, seed = case
    rng = np.random.default_rng(seed)
    table = with_margin(PLAIN[rng.choice(list(PLAIN))], n, rng.choice(WIDTHS), rng, form)
    test = ours(table)
    is_found = test.pvalue < 0.05
    named = float(test.parts.idxmin() == form) if is_found and form else np.nan
    found = {"ours": is_found, "named rightly": named, "RCIT": rcit(table) < 0.05}
    return {"form": form or "none", "n": n} | found


def power(report: Report, options: argparse.Namespace) -> None:
    cells = product(["", *FORMS], options.rows, range(12 * options.samples))
    cases = [(*cell[:2], [options.seed, number]) for number, cell in enumerate(cells)]
    found = pd.DataFrame(parallel_map(_alternative, cases, label="Testing"))
    rows = found.groupby(["form", "n"], sort=False).mean().reset_index().to_dict("records")
    for row in rows:
        least = 0.7 if (row["form"], row["n"]) == ("changing", 500) else 0.8
        row["power"] = at_least(row["ours"], least) if row["form"] != "none" else ""
    report.table("Tables that are rejected at 5%", rows)


def speed(report: Report, options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    rows = []
    with threadpool_limits(1):
        # A rough margin loads the loops of the full ones.
        ours(with_margin(MARGINS["product of three"], 2000, 6, rng))
        for n, d, margin, form in product(options.rows, WIDTHS, PLAIN.values(), ["", *FORMS]):
            for _ in range(4 if form else 16):
                table = with_margin(margin, n, d, rng, form)
                each = {"ours": ours, "RCIT": rcit}.items()
                spent = {name: 1000 * cpu_seconds(partial(own, table)) for name, own in each}
                rows.append({"n": n, "d": d} | spent)
    found = pd.DataFrame(rows)
    means = found.groupby(["n", "d"]).mean().reset_index().to_dict("records")
    means.append({"n": "all", "d": "all"} | found[["ours", "RCIT"]].mean().to_dict())
    for row in means:
        row["ratio"] = row["ours"] / row["RCIT"]
        row["time"] = at_most(row["ratio"], 0.5)
    report.table("Mean processor milliseconds for one test", means)


def _searched(table: np.ndarray, skeleton: np.ndarray, test: str) -> dict[str, float]:
    start = time.process_time()
    found = pc(table, indep_test=test, show_progress=False).G.graph != 0
    seconds = time.process_time() - start
    return {f"{test} wrong": int(np.sum(found != skeleton)) // 2, f"{test} seconds": seconds}


def search(report: Report, options: argparse.Namespace) -> None:
    causal.register()
    rng = np.random.default_rng(options.seed)
    rows = []
    with threadpool_limits(1):
        ours(with_margin(MARGINS["product of three"], 2000, 6, rng))
        for n, n_nodes, _ in product(options.rows, GRAPHS, range(options.graphs)):
            table, skeleton = graph(n, n_nodes, rng)
            row = {"n": n, "nodes": n_nodes, "edges": int(skeleton.sum()) // 2}
            rows.append(
                row | _searched(table, skeleton, "ckt") | _searched(table, skeleton, "rcit")
            )
    found = pd.DataFrame(rows)
    totals = found.groupby(["n", "nodes"]).sum().reset_index().to_dict("records")
    totals.append(found.sum().to_dict() | {"n": "all", "nodes": "all"})
    for row in totals:
        row["ratio"] = row["ckt seconds"] / row["rcit seconds"]
        row["time"] = at_most(row["ratio"], 0.5)
        row["errors"] = at_most(row["ckt wrong"], row["rcit wrong"])
    report.table(f"PC's wrong edges and time, in all of {options.graphs} graphs each", totals)


def large(report: Report, options: argparse.Namespace) -> None:
    rng = np.random.default_rng(options.seed)
    rows = []
    for kind in ("linear", "curved", "fanning", "ordinal", "zero-inflated", "random network"):
        table = with_margin(MARGINS[kind], 1_000_000, 3, rng)
        fitting = timed(partial(estimate, table.frame, ("x", "y"), table.given), repeats=2)
        testing = timed(partial(ours, table), repeats=2)
        seconds = {"independence": testing, "estimate": fitting, "ratio": testing / fitting}
        verdict = {"pvalue": ours(table).pvalue, "time": at_most(seconds["ratio"], 1)}
        rows.append({"margins": kind} | seconds | verdict)
    report.table("Seconds for a million rows with three covariates, under the null", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"size": size, "power": power, "time": speed, "search": search, "large": large}
    parser = parser_with_parts(__doc__, parts)
    parser.add_argument("--kinds", nargs="+", choices=NULLS, default=list(NULLS))
    parser.add_argument("--rows", nargs="+", type=int, default=SIZES)
    parser.add_argument("--samples", type=int, default=50, help="tables in each cell")
    parser.add_argument("--graphs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    run_parts("independence", parts, parser.parse_args())
