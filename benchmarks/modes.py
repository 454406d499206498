"""The pair modes as the rows grow: pairs, time, peak memory and error."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import (
    Report,
    count,
    curve_error,
    in_fresh_process,
    make_model,
    measure_fit,
    note,
    timed,
)
from matplotlib.figure import Figure

from ckt_dask import datasets
from ckt_dask.estimators.methods import METHODS
from ckt_dask.pairs.modes import MODES

# Samples are drawn until they hold this many rows, or --samples is reached.
_ROWS_TO_SPEND = 4_000_000


def measure(pairs: str, n_rows: int, options: argparse.Namespace) -> dict[str, Any]:
    model = make_model(options.method, pairs=pairs)
    first = measure_fit(model, options.setting, n_rows)
    seconds, errors = [first.seconds], [first.error]
    for seed in range(1, min(options.samples, _ROWS_TO_SPEND // n_rows)):
        sample = datasets.simulate(options.setting, n_rows, random_state=seed)
        seconds.append(timed(lambda sample=sample: model.fit(*sample)))
        errors.append(curve_error(model, options.setting))
    return {
        "Rows": n_rows,
        "Mode": pairs,
        "Pairs": first.n_pairs,
        "Seconds": float(np.median(seconds)),
        "Peak MB": (first.input_bytes + first.extra_bytes) / 1e6,
        "Error": float(np.mean(errors)),
        "Its standard error": np.std(errors, ddof=1) / len(errors) ** 0.5 if errors[1:] else None,
        "Samples": len(errors),
    }


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    panels = [("Rows", y) for y in ("Pairs", "Seconds", "Peak MB", "Error")]
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic("abee;cdee").values()
    in_order = sorted(axes, key=lambda axis: axis.get_label())
    for axis, (x, y) in zip(in_order, [*panels, ("Seconds", "Error")], strict=True):
        for mode in MODES:
            own = [row for row in rows if row["Mode"] == mode]
            axis.loglog([row[x] for row in own], [row[y] for row in own], "o-", label=mode)
        axis.set(xlabel=x, ylabel=y)
        axis.grid(alpha=0.3)
    axis.set(title="Error against time", ylabel="1000 x mean squared error of tau")
    axis.legend(title="Pairs")
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, methods = parser.add_argument, [method for method in METHODS if method != "kernel"]
    add("--rows", nargs="+", type=count, default=[10**k for k in range(3, 8)], help="the sizes")
    add("--pairs", nargs="+", choices=list(MODES), default=list(MODES), help="the modes")
    add("--method", choices=methods, default="spline", help="the estimator")
    add("--setting", default="reference", help="one of the paper's")
    add("--samples", type=count, default=30, help="the most for one size")
    options = parser.parse_args()

    report, rows = Report("modes"), []
    for n_rows in options.rows:
        note(f"{n_rows:,} rows")
        found = [in_fresh_process(measure, pairs, n_rows, options) for pairs in options.pairs]
        for row in found:
            ratios = {
                f"{k} / {options.pairs[0]}": row[k] / found[0][k] for k in ("Seconds", "Error")
            }
            rows.append(row | ratios)
    figure = report.path.with_suffix(".png")
    draw(rows, figure)
    report.table(
        f"The {options.method} method on the setting '{options.setting}'",
        rows,
        "The error is 1000 x the mean squared error of tau. Peak memory is the input plus the "
        f"rise in a warm process's resident memory.\n\n![The table as curves]({figure.name})",
    )


if __name__ == "__main__":
    main()
