"""Rerun the simulation study of Derumigny and Fermanian (2019), beside its published errors."""

import argparse
import csv
import json
import time
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from common import RESULTS, Report, at_most, cell, count, curve_error, make_model, parallel_map

from ckt_dask import datasets

PAPER_METHODS = ("logit", "probit", "tree", "forest", "knn", "network")
OWN_METHODS = ("spline", "auto")
# The tables whose 19 settings make up the geometric means.
MAIN_TABLES = ("reference", "copula", "margins", "shape", "two-covariates", "size")
TABLES = (*MAIN_TABLES, "basis", "neurons", "resampling", "independent")
_TARGETS = {"logit": 1.2, "probit": 1.2, "tree": 1.0, "forest": 1.0, "knn": 1.0, "network": 1.2}
_JUMPS = ("f1", "f4")


@dataclass(frozen=True)
class Case:
    """One row of a table. `published` has the paper's methods that it applies to."""

    table: str
    label: str
    setting: str
    published: dict[str, float | None]
    parameters: dict[str, Any] = field(default_factory=dict)

    def applies_to(self, method: str) -> bool:
        everyone = self.table in (*MAIN_TABLES, "independent")
        return everyone or method in self.published

    def to_beat(self, method: str) -> float | None:
        """The paper's error with this method, or with its best one if the method is ours."""
        if method in OWN_METHODS:
            return min(filter(None, self.published.values()))
        return self.published[method]


class Job(NamedTuple):
    setting: str
    n_rows: int | None
    method: str
    parameters: str
    seed: int


Outcomes = dict[Job, tuple[float, float]]


def read_cases() -> list[Case]:
    lines = Path(__file__).with_name("paper-errors.csv").read_text().splitlines()
    cases = []
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        table, label = row["table"], row["setting"]
        errors: dict[str, float | None] = {m: float(row[m]) for m in PAPER_METHODS if row[m]}
        if table == "basis":
            cases.append(Case(table, label, "reference", errors, {"basis": label}))
        elif table == "neurons":
            cases.append(Case(table, label, "reference", errors, {"hidden_units": int(label)}))
        elif table == "independent":
            cases.append(Case(table, label, label, errors, {"pairs": "consecutive"}))
        else:
            cases.append(Case(table, label, label, errors))
    # The paper says that Algorithm 3 is the worse one, and gives no figure for it.
    forest = next(case.published["forest"] for case in cases if case.table == "reference")
    for label, unit, error in (("Algorithm 4", "rows", forest), ("Algorithm 3", "pairs", None)):
        about = f"{label}: {unit}", "reference", {"forest": error}, {"resample": unit}
        cases.append(Case("resampling", *about))
    return cases


def jobs_of(case: Case, method: str, options: argparse.Namespace) -> list[Job]:
    large = case.table == "independent"
    parameters = json.dumps({"pairs": options.pairs} | case.parameters, sort_keys=True)
    seeds = range(options.large_samples if large else options.samples)
    n_rows = options.large_rows if large else None
    return [Job(case.setting, n_rows, method, parameters, seed) for seed in seeds]


def run_job(job: Job) -> tuple[float, float]:
    """The error and the seconds of one fit."""
    Z, y = datasets.simulate(job.setting, job.n_rows, random_state=job.seed)
    model = make_model(job.method, **json.loads(job.parameters))
    start = time.perf_counter()
    model.fit(Z, y)
    seconds = time.perf_counter() - start
    return curve_error(model, job.setting), seconds


def read_outcomes(path: Path) -> Outcomes:
    # An interrupted run may have left its last line unfinished.
    lines = [line for line in path.read_text().splitlines() if line.endswith("]]")]
    return {Job(*job): (error, seconds) for job, (error, seconds) in map(json.loads, lines)}


def run_jobs(jobs: list[Job], options: argparse.Namespace) -> Outcomes:
    """Run the jobs, appending each outcome to the results file, whose later lines prevail."""
    path = options.results
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    outcomes = read_outcomes(path) if options.resume else {}
    # Sample by sample, so that the time left can be foretold.
    missing = sorted(dict.fromkeys(j for j in jobs if j not in outcomes), key=lambda j: j.seed)
    with path.open("a") as stream:
        print(file=stream)
        results = parallel_map(run_job, missing, options.processes)
        for job, outcome in zip(missing, results, strict=True):
            outcomes[job] = outcome
            print(json.dumps([job, outcome]), file=stream, flush=True)
    return outcomes


@dataclass(frozen=True)
class Score:
    case: Case
    method: str
    errors: list[float]
    seconds: list[float]

    @property
    def ratio(self) -> float:
        return float(np.mean(self.errors)) / (self.case.to_beat(self.method) or np.nan)

    def __str__(self) -> str:
        text, n_samples = cell(np.mean(self.errors)), len(self.errors)
        if n_samples > 1:
            text += f" ± {np.std(self.errors, ddof=1) / np.sqrt(n_samples):.2g}"
        if published := self.case.to_beat(self.method):
            text += f" ({cell(published)})"
        return f"**{text}**" if self.ratio > 1 else text


def error_rows(scores: list[Score]) -> list[dict[str, object]]:
    rows: dict[str, dict[str, object]] = {}
    for score in scores:
        rows.setdefault(score.case.label, {"Setting": score.case.label})[score.method] = score
    return list(rows.values())


def summary_row(
    label: str, scores: list[Score], target: float, worst_target: float | None = None
) -> dict[str, object]:
    mean, worst = geometric_mean(s.ratio for s in scores), max(scores, key=lambda s: s.ratio)
    return {
        "Method": label,
        "Settings": len(scores),
        "Geometric mean": mean,
        "Target": at_most(mean, target),
        "Worst ratio": f"{cell(worst.ratio)} ({worst.case.label})",
        "Its target": worst_target and at_most(worst.ratio, worst_target),
        "Settings lost": sum(score.ratio > 1 for score in scores),
        "Seconds a fit": float(np.median([score.seconds for score in scores])),
    }


def summary_rows(scores: list[Score], method: str) -> list[dict[str, object]]:
    scores = [s for s in scores if s.method == method and s.case.table in MAIN_TABLES]
    if not scores:
        return []
    if method == "auto":
        return [summary_row(method, scores, 0.9, 1.4)]
    if method == "spline":
        smooth = [score for score in scores if score.case.label not in _JUMPS]
        return [
            summary_row(method, scores, np.inf) | {"Target": None},
            summary_row("spline without f1 and f4", smooth, 0.95),
        ]
    return [summary_row(method, scores, _TARGETS[method])]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, methods = parser.add_argument, (*PAPER_METHODS, *OWN_METHODS)
    add("--tables", nargs="+", choices=("main", *TABLES), default=TABLES, help="main: 19 settings")
    add("--methods", nargs="+", choices=methods, default=PAPER_METHODS, help="the estimators")
    add("--pairs", choices=("nearby", "all"), default="nearby", help="the pair mode")
    add("--samples", type=count, default=30, help="per setting")
    add("--large-samples", type=count, default=3, help="for the 'independent' table")
    add("--large-rows", type=count, default=3000 * 2999, help="for the 'independent' table")
    add("--processes", type=count, default=2, help="fits at a time")
    add("--results", type=Path, default=RESULTS / "paper.jsonl", help="one line per fit")
    add("--resume", action="store_true", help="skip the fits that the results file has")
    return parser.parse_args()


def main() -> None:
    options = parse_arguments()
    chosen = {*options.tables, *(MAIN_TABLES if "main" in options.tables else ())}
    cells = [
        (case, method, jobs_of(case, method, options))
        for case in read_cases()
        for method in options.methods
        if case.table in chosen and case.applies_to(method)
    ]
    outcomes = run_jobs([job for _, _, jobs in cells for job in jobs], options)
    scores = [
        Score(case, method, [outcomes[j][0] for j in jobs], [outcomes[j][1] for j in jobs])
        for case, method, jobs in cells
    ]
    report = Report(f"paper-{options.pairs}")
    report.say(
        f"1000 x the mean squared error of tau ± its standard error, over {options.samples} "
        f"samples ({options.large_samples} of {options.large_rows:,} rows in 'independent'), with "
        f"{options.pairs} pairs. The paper's figure is in brackets; for spline and auto, that of "
        "its best method. Bold marks the cells that we lose."
    )
    for table in TABLES:
        if rows := error_rows([score for score in scores if score.case.table == table]):
            report.table(table, rows)
    if rows := [row for method in options.methods for row in summary_rows(scores, method)]:
        report.table("Our error over the paper's", rows, "The targets are for all 19 settings.")


if __name__ == "__main__":
    main()
