"""Consensus ADMM on pairs that stay on two workers: rounds, time and bytes, and dask-ml's."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from math import ceil
from typing import Any

import dask
import dask.array as da
import numpy as np
from common import (
    Report,
    at_least,
    at_most,
    by_stage,
    bytes_sent,
    count,
    error_grid,
    note,
    parser_with_parts,
    run_parts,
    timed,
)
from distributed import wait

from ckt_dask import LogitCKT, NearbyPairs, datasets, make_pairs
from ckt_dask.cli.connect import local_client
from ckt_dask.loops.compiled import Array
from ckt_dask.model.curves.bases import expand

ALPHA = 1e-3
PAIRS = NearbyPairs(k=32)


def basis(z: Array) -> Array:
    return np.column_stack(expand("psi6", z.ravel()))


def logit(**parameters: Any) -> LogitCKT:
    """One penalty, on exact pairs unless `parameters` say otherwise."""
    usual = {"pairs": PAIRS, "basis": basis, "alpha": ALPHA, "max_cells": None}
    return LogitCKT(**(usual | parameters))


def in_blocks(n_rows: int, n_blocks: int) -> dask.config.set:
    return dask.config.set({"ckt.block-rows": ceil(n_rows / n_blocks)})


def gap(tau: Array, optimum: Array) -> float:
    return float(np.abs(tau - optimum).max())


@contextmanager
def warm_cluster() -> Iterator[Any]:
    """Two one-thread workers from which no records are gathered."""
    with local_client(2, threads_per_worker=1) as client, dask.config.set({"ckt.gather-bytes": 0}):
        with in_blocks(4000, 8):
            logit().fit(*datasets.simulate(n=4000, chunks=500))
        yield client


def rounds(report: Report, options: argparse.Namespace) -> None:
    Z, y = datasets.simulate(n=options.rows)
    optimum = logit(tol=1e-10).fit(Z, y).predict(error_grid())
    rows = []
    with warm_cluster():
        for records, max_cells in (("exact", None), ("pooled", "auto")):
            for n_blocks in (4, 32):
                with in_blocks(len(Z), n_blocks), by_stage() as seconds:
                    model = logit(max_cells=max_cells).fit(Z, y)
                rows.append(
                    {
                        "Records": records,
                        "Blocks": n_blocks,
                        "Rounds": model.n_iter_,
                        "Target": at_most(model.n_iter_, 30),
                        "Seconds in ADMM": seconds["ADMM"],
                        "Largest gap in tau": gap(model.predict(error_grid()), optimum),
                    }
                )
    remark = "The gap is to the exact pairs' optimum, found in one process with tol=1e-10."
    report.table(f"Rounds for one penalty, {model.n_pairs_:,} pairs split by z", rows, remark)


def exact(report: Report, options: argparse.Namespace) -> None:
    # A little more, because the last rows have fewer partners.
    n_rows = ceil(1.001 * options.pairs / int(PAIRS.k))
    data, model = datasets.simulate(n=n_rows, chunks=ceil(n_rows / 8)), logit()
    with warm_cluster() as client:
        with by_stage() as seconds, by_stage(partial(bytes_sent, client)) as sent:
            total = timed(lambda: model.fit(*data))
        pooled = logit(max_cells="auto")
        baseline = timed(lambda: pooled.fit(*data))
    rows = [{"Stage": s, "Seconds": seconds[s], "kB moved": sent[s] / 1e3} for s in seconds]
    rows.append({"Stage": "Whole fit", "Seconds": total, "kB moved": sum(sent.values()) / 1e3})
    design_bytes = 8 * model.n_pairs_ * (1 + len(model.coef_))
    report.table(
        f"{model.n_pairs_:,} exact pairs that stay on the workers",
        rows,
        f"ADMM took {model.n_iter_} rounds of {seconds['ADMM'] / model.n_iter_:.2f} s. In them the "
        f"workers sent {sent['ADMM'] / design_bytes:.1e} of the design matrix's "
        f"{design_bytes / 1e6:,.0f} MB; the orders sent to them are of about the same size. The "
        f"fit took {total / baseline:.1f} times as long as on pooled pairs, and the curves differ "
        f"by at most {gap(model.predict(error_grid()), pooled.predict(error_grid())):.1e}.",
    )


@dataclass(order=True)
class Trial:
    """Trials sort best first: by the time to reach the accuracy, or else by how near they came."""

    seconds_to_reach: float = np.inf
    gap: float = np.inf
    rho: float = field(default=1.0, compare=False)
    relaxation: float = field(default=1.0, compare=False)
    n_rounds: int = field(default=0, compare=False)


class _Stop(Exception):
    pass


def dask_ml_trial(
    X: da.Array,
    label: da.Array,
    gap_of: Callable[[Array], float],
    accuracy: float,
    trial: Trial,
    patience: float,
) -> Trial:
    """Run dask-ml's ADMM until the first round that is accurate, or for `patience` seconds."""
    from dask_glm.regularizers import L1
    from dask_ml.linear_model import LogisticRegression

    class WatchedL1(L1):
        """The lasso with a free intercept, as ours has. It sees each round's consensus."""

        def proximal_operator(self, beta: Array, t: float) -> Array:
            coef = np.append(beta[0], super().proximal_operator(beta, t)[1:])
            seconds = time.perf_counter() - start
            trial.gap, trial.n_rounds = min(trial.gap, gap_of(coef)), trial.n_rounds + 1
            if trial.gap <= accuracy:
                trial.seconds_to_reach = seconds
            if trial.gap <= accuracy or seconds > patience:
                raise _Stop
            return coef

    settings = {"abstol": 0, "reltol": 0, "normalize": False, "over_relax": trial.relaxation}
    model = LogisticRegression(
        penalty=WatchedL1(),
        C=1 / (ALPHA * len(X)),
        fit_intercept=False,
        max_iter=10**6,
        solver_kwargs=settings | {"rho": trial.rho},
    )
    start = time.perf_counter()
    with suppress(_Stop):
        model.fit(X, label)
    note(f"rho={trial.rho:.3g}: within {trial.gap:.2g} in {trial.n_rounds} rounds")
    return trial


def tune(run: Callable[[Trial, float], Trial], block_pairs: float, patience: float) -> Trial:
    """Search rho by decades, then by halves of one around the best, then the relaxation.

    If no trial is accurate in time, the nearest one runs again for longer.
    """
    best = Trial()

    def attempt(rho: float, relaxation: float) -> None:
        nonlocal best
        trial = Trial(rho=rho, relaxation=relaxation)
        best = min(best, run(trial, min(patience / 8, best.seconds_to_reach)))

    for share in (1e-1, 1e-2, 1e-3, 1.0):
        attempt(share * block_pairs, 1.6)
    for rho in (best.rho * 10**0.5, best.rho / 10**0.5):
        attempt(rho, 1.6)
    attempt(best.rho, 1.0)
    if np.isfinite(best.seconds_to_reach):
        return best
    return run(Trial(rho=best.rho, relaxation=best.relaxation), patience)


def our_trial(Z: Array, y: Array, optimum: Array, accuracy: float) -> dict[str, Any]:
    """The loosest tol that is accurate."""
    for tol in np.geomspace(1e-2, 1e-7, 11):
        model = logit(tol=tol)
        with by_stage() as seconds:
            total = timed(partial(model.fit, Z, y))
        if (found := gap(model.predict(error_grid()), optimum)) <= accuracy:
            break
    return {
        "Solver": "ours",
        "Blocks": "split by z",
        "Settings": f"tol={tol:.1g}",
        "Rounds": model.n_iter_,
        "Largest gap in tau": found,
        "Seconds": seconds["ADMM"],
        "With making the pairs": total,
    }


def against_dask_ml(report: Report, options: argparse.Namespace) -> None:
    Z, y = datasets.simulate(n=options.rows)
    optimum = logit(tol=1e-10).fit(Z, y).predict(error_grid())
    pairs = make_pairs(Z, y, PAIRS)
    z, sign = dask.compute(pairs.midpoint[:, 0], pairs.sign)
    mean, deviation = basis(z).mean(axis=0), basis(z).std(axis=0)

    def design(points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), (basis(points) - mean) / deviation])

    def gap_of(coef: Array) -> float:
        return gap(np.tanh(design(error_grid()) @ coef / 2), optimum)

    size = ceil(len(z) / options.blocks)
    orders = {"split by z": z.argsort(), "shuffled": np.random.default_rng(0).permutation(len(z))}
    with warm_cluster() as client, in_blocks(len(Z), options.blocks):
        rows = [our_trial(Z, y, optimum, options.accuracy)]
        for layout, order in orders.items():
            X = da.from_array(design(z[order]), chunks=(size, -1))
            label = da.from_array((sign[order] > 0).astype(float), chunks=size)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                X, label = client.persist([X, label])
            wait([X, label])
            client.rebalance()
            run = partial(dask_ml_trial, X, label, gap_of, options.accuracy)
            # One round, in which the workers import dask-glm.
            run(Trial(), 0)
            best = tune(run, size, options.patience)
            rows.append({"Blocks": layout} | their_row(best, rows[0]["Seconds"], options.patience))
    report.table(
        f"{len(z):,} unweighted pairs in {options.blocks} blocks, to {options.accuracy:g} in tau",
        rows,
        f"dask-ml {version('dask-ml')} gets the standardised columns ready on the workers, the "
        "best of seven settings, and a stop in the first round that is accurate. Neither the "
        "search nor the shuffle is timed. Ours stops on its own residuals.",
    )


def their_row(best: Trial, our_seconds: float, patience: float) -> dict[str, object]:
    reached = np.isfinite(best.seconds_to_reach)
    ratio = (best.seconds_to_reach if reached else patience) / our_seconds
    return {
        "Solver": "dask-ml",
        "Settings": f"rho={best.rho:.3g}, over_relax={best.relaxation:g}",
        "Rounds": best.n_rounds,
        "Largest gap in tau": best.gap,
        "Seconds": best.seconds_to_reach if reached else f"not reached in {patience:g}",
        "Over ours": ratio if reached else f"more than {ratio:.3g}",
        "Target": at_least(ratio, 10) if reached or ratio >= 10 else "unknown: raise --patience",
    }


PARTS = {"rounds": rounds, "exact": exact, "dask-ml": against_dask_ml}


def main() -> None:
    parser = parser_with_parts(__doc__, PARTS)
    add = parser.add_argument
    add("--rows", type=count, default=5000, help="for rounds and dask-ml")
    add("--pairs", type=count, default=50_000_000, help="for exact; each needs 300 bytes of memory")
    add("--blocks", type=count, default=4, help="for dask-ml")
    add("--accuracy", type=float, default=1e-3, help="the largest gap in tau, for dask-ml")
    add("--patience", type=float, default=56, help="its seconds; an eighth in each tuning trial")
    run_parts("admm", PARTS, parser.parse_args())


if __name__ == "__main__":
    main()
