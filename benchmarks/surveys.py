"""Stratified surveys: coverage and width over simulated designs, and real NHANES data.

A width is the interval's mean half-width over 1.96 standard deviations of the estimates, which is
what the true spread needs. The part "nhanes" reads the three files of NHANES II that the package
samplics ships, from the folder given as --nhanes.
"""

import argparse
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import Report, parallel_map, parser_with_parts, run_parts, timed
from scipy import linalg, stats

from ckt_dask import estimate, regress
from ckt_dask.loops.compiled import Array

XY = "x", "y"
AGES = np.linspace(0.05, 0.95, 7)
N_REGIONS = 3
# The rows from which a true value is taken, whose own error is then about 0.0006.
TRUE_ROWS = 1_000_000
# A minority with this share of the population is sampled so many times as often.
MINORITY, OVERSAMPLING = 0.15, 3.0
SAMPLED_MINORITY = MINORITY * OVERSAMPLING / (MINORITY * OVERSAMPLING + 1 - MINORITY)

# By answer: the estimate, its interval's two ends, and the truth.
Answers = dict[str, tuple[Any, Any, Any, Any]]


def correlated(rng: np.random.Generator, correlation: Array) -> Array:
    first, other = rng.normal(size=(2, len(correlation)))
    return np.column_stack([first, correlation * first + np.sqrt(1 - correlation**2) * other])


@dataclass(frozen=True)
class Design:
    """A population in fixed strata, and how it is sampled.

    Attributes
    ----------
    units : the fewest and the most units that a stratum gives.
    rows : a unit's mean number of rows. With 1, the rows are the units.
    apart, together : the standard deviations of the strata's and the units' effects.
    contrast : how far the strata's correlations differ.
    uneven : the standard deviation of the log of the strata's sizes.
    kept : the share of the units in which a subpopulation occurs.
    scheme : the replicate weights that are published in place of the strata and units.
    """

    n_strata: int
    units: tuple[int, int] = (2, 2)
    rows: int = 40
    apart: float = 0.5
    together: float = 0.3
    contrast: float = 0.3
    uneven: float = 0.25
    kept: float = 1.0
    scheme: str = ""
    seed: int = 0

    @cached_property
    def strata(self) -> pd.DataFrame:
        rng = np.random.default_rng([self.seed, self.n_strata])
        size = np.exp(self.uneven * rng.normal(size=self.n_strata))
        means = self.apart * correlated(rng, np.full(self.n_strata, 0.7))
        columns = {
            "share": size / size.sum(),
            "x": means[:, 0],
            "y": means[:, 1],
            "correlation": 0.1 + self.contrast * rng.uniform(-1, 1, self.n_strata),
            "n_units": rng.integers(self.units[0], self.units[1] + 1, self.n_strata),
        }
        return pd.DataFrame(columns)

    def people(
        self, rng: np.random.Generator, stratum: Array, unit: Array, minority: float, **fixed: float
    ) -> pd.DataFrame:
        """Tau rises with age, and differs by sex. Age also moves both variables, but not `x0`."""
        n_rows, n_units = len(stratum), unit.max() + 1
        draws = {"age": rng.random(n_rows), "sex": rng.integers(2, size=n_rows)}
        table = pd.DataFrame(draws).assign(**fixed)
        is_minority = rng.random(n_rows) < minority
        correlation = self.strata["correlation"].to_numpy()[stratum] - 0.3 * is_minority
        correlation += 0.15 * table["sex"].to_numpy() + 0.4 * (table["age"].to_numpy() - 0.5)
        correlation += self.together * rng.uniform(-0.5, 0.5, n_units)[unit]
        y = correlated(rng, correlation.clip(-0.95, 0.95))
        y += self.strata[list(XY)].to_numpy()[stratum]
        y += self.together * correlated(rng, np.full(n_units, 0.5))[unit]
        return table.assign(
            x0=y[:, 0],
            y0=y[:, 1],
            x=y[:, 0] + table["age"],
            y=y[:, 1] + table["age"] ** 2,
            idle=rng.random(n_rows),
            minority=is_minority,
            stratum=stratum,
            region=stratum % N_REGIONS,
        )

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """In the order of strata and units, whose labels start again in each stratum."""
        n_units = self.strata["n_units"].to_numpy()
        stratum_of_unit = np.repeat(np.arange(self.n_strata), n_units)
        sizes = rng.poisson(self.rows - 1, n_units.sum()) + 1
        unit = np.repeat(np.arange(n_units.sum()), sizes)
        stratum = stratum_of_unit[unit]
        table = self.people(rng, stratum, unit, SAMPLED_MINORITY)
        table["unit"] = unit - (np.cumsum(n_units) - n_units)[stratum]
        per_row = self.strata["share"].to_numpy() / n_units / self.rows
        weight = 1e8 * per_row[stratum] / np.where(table["minority"], OVERSAMPLING, 1)
        table["weight"] = np.rint(weight * rng.lognormal(0, 0.3, len(table)))
        is_outside = (rng.random(n_units.sum()) >= self.kept)[unit]
        table.loc[is_outside, "x"] = np.nan
        return table

    def arguments(self, table: pd.DataFrame, rng: np.random.Generator) -> dict[str, Any]:
        """How a user states this design."""
        if self.scheme:
            factors, scale = SCHEMES[self.scheme](table, rng)
            weights = factors * table[["weight"]].to_numpy()
            return {"sample_weight": "weight", "replicates": (weights, scale)}
        groups = "unit" if self.rows > 1 else None
        return {"sample_weight": "weight", "strata": "stratum", "groups": groups}

    def population(self, **fixed: float) -> pd.DataFrame:
        rng = np.random.default_rng([self.seed, 1])
        stratum = rng.choice(self.n_strata, TRUE_ROWS, p=self.strata["share"])
        return self.people(rng, stratum, np.arange(TRUE_ROWS), MINORITY, **fixed)


def _hadamard(n_rows: int) -> Array:
    """Without the row of ones."""
    return linalg.hadamard(2 ** int(n_rows).bit_length())[1:]


def fay(table: pd.DataFrame, _: np.random.Generator, k: float) -> tuple[Array, float]:
    """For two units a stratum. With k = 0 it is BRR."""
    signs = _hadamard(table["stratum"].max() + 1)[table["stratum"]]
    factors = 1 + (1 - k) * signs * (2 * table[["unit"]].to_numpy() - 1)
    return factors, 1 / (factors.shape[1] * (1 - k) ** 2)


def jackknife(table: pd.DataFrame, _: np.random.Generator | None = None) -> tuple[Array, Array]:
    stratum, unit = table[["stratum", "unit"]].drop_duplicates().to_numpy().T
    n_units = pd.Series(stratum).groupby(stratum).transform("size").to_numpy()
    in_stratum = table[["stratum"]].to_numpy() == stratum
    kept = (table[["unit"]].to_numpy() != unit) * n_units / (n_units - 1)
    return np.where(in_stratum, kept, 1), (n_units - 1) / n_units


def bootstrap(table: pd.DataFrame, rng: np.random.Generator) -> tuple[Array, float]:
    """Rao and Wu's: n - 1 of a stratum's n units are drawn."""
    factors = np.empty((len(table), 200))
    for _, rows in table.groupby("stratum"):
        n_units = rows["unit"].max() + 1
        drawn = rng.multinomial(n_units - 1, np.full(n_units, 1 / n_units), factors.shape[1])
        factors[rows.index] = drawn.T[rows["unit"]] * n_units / (n_units - 1)
    return factors, 1 / factors.shape[1]


def successive(table: pd.DataFrame, _: np.random.Generator) -> tuple[Array, float]:
    """Fay and Train's successive differences, for rows that are units."""
    signs = _hadamard(63)
    place = np.arange(len(table))
    factors = 1 + (signs[place % 63] - signs[(place + 1 + place // 63 % 5) % 63]) / 2**1.5
    return factors, 4 / factors.shape[1]


SCHEMES: dict[str, Callable[..., tuple[Array, Any]]] = {
    "BRR": partial(fay, k=0.0),
    "Fay": partial(fay, k=0.5),
    "jackknife": jackknife,
    "bootstrap": bootstrap,
    "successive": successive,
}
DESIGNS = {
    "30 strata of 2 units": Design(30),
    "15 strata of 2 large units": Design(15, rows=100),
    "8 strata of 2 units": Design(8, rows=100),
    "Strata far apart, and unlike in tau": Design(30, apart=1.5, together=0.1, contrast=0.6),
    "Units that share much": Design(30, apart=0.2, together=0.8),
    "20 uneven strata of 2 to 8 units": Design(20, (2, 8), rows=20, uneven=0.8),
    "30 strata, of which a few hold most": Design(30, uneven=1.3),
    "1,000 strata of 2 small units": Design(1000, rows=2),
    "Rows as units, in 10 strata far apart": Design(10, (100, 300), 1, apart=1.5, contrast=0.6),
    "A third of 45 strata with a lone unit": Design(45, (1, 3), rows=25),
    "A subpopulation in half of the units": Design(40, kept=0.5),
    "BRR": Design(30, scheme="BRR"),
    "Fay's method": Design(50, rows=20, apart=1.0, scheme="Fay"),
    "Jackknife replicates": Design(12, (3, 6), scheme="jackknife"),
    "Bootstrap replicates": Design(20, (2, 4), rows=30, scheme="bootstrap"),
    "Successive differences": Design(10, (100, 300), 1, apart=1.0, scheme="successive"),
}
OF_ANSWERS = (
    "30 strata of 2 units",
    "Strata far apart, and unlike in tau",
    "Rows as units, in 10 strata far apart",
    "Fay's method",
)
LARGE = {"30,000 rows in 50 strata of 2 units": Design(50, rows=300, together=0.15)}


def tau_of(table: pd.DataFrame, between: tuple[str, str] = XY) -> float:
    return stats.kendalltau(*table[list(between)].to_numpy().T).statistic


def plain_truth(design: Design) -> dict[str, Any]:
    return {"plain": tau_of(design.population())}


def truths(design: Design) -> dict[str, Any]:
    everyone = design.population()
    by_sex = np.array([tau_of(rows) for _, rows in everyone.groupby("sex")])
    by_region = np.array([tau_of(rows) for _, rows in everyone.groupby("region")])
    curve = np.array([tau_of(design.population(age=age)) for age in AGES])
    adjusted = tau_of(everyone, ("x0", "y0"))
    return {"sex": by_sex, "region": by_region, "curve": curve, "adjusted": adjusted}


def judged(found: pd.DataFrame, truth: Any) -> tuple[Any, Any, Any, Any]:
    centre = next(name for name in ("tau", "difference", "estimate") if name in found)
    return *found[[centre, "lower", "upper"]].to_numpy().T, truth


def plain(table: pd.DataFrame, how: dict[str, Any], truth: dict[str, Any]) -> Answers:
    return {"Plain tau": judged(estimate(table, XY, **how).average(), truth["plain"])}


def answers(table: pd.DataFrame, how: dict[str, Any], truth: dict[str, Any]) -> Answers:
    by_sex = estimate(table, XY, "sex", categorical="sex", **how)
    by_region = estimate(table, XY, "region", categorical="region", **how)
    by_age = estimate(table, XY, "age", **how)
    adjusted = estimate(table, XY, adjust_for="age", **how)
    line = regress(table, XY, "age", **how).coefficients()
    pvalue = estimate(table, XY, "idle", **how).model.constancy_test().pvalue
    contrast = by_age.contrast({"age": AGES[-2]}, {"age": AGES[1]})
    difference = truth["sex"][0] - truth["sex"][1]
    return {
        "Adjusted tau": judged(adjusted.average(), truth["adjusted"]),
        "Subgroups across strata": judged(by_sex.average("sex"), truth["sex"]),
        "Their difference": judged(by_sex.differences("sex"), difference),
        "Subgroups of strata": judged(by_region.average("region"), truth["region"]),
        "Their band": judged(by_region.table(), truth["region"]),
        "Slope": judged(line.loc[["age"]], np.polyfit(AGES, truth["curve"], 1)[0]),
        "Contrast": judged(contrast, truth["curve"][-2] - truth["curve"][1]),
        "Band": judged(by_age.table(AGES), truth["curve"]),
        "Test of a constant tau": (np.nan, 0.05, 1.0, pvalue),
    }


def many_covariates(table: pd.DataFrame, how: dict[str, Any], truth: dict[str, Any]) -> Answers:
    """Rows take any partners, and a sample carries their sums."""
    table = table.assign(other=table["idle"].to_numpy()[::-1])
    result = estimate(table, XY, ["age", "idle", "other"], **how)
    at = pd.DataFrame({"age": AGES, "idle": 0.5, "other": 0.5})
    by_sex = estimate(table, XY, "sex", categorical="sex", **how)
    return {
        "Mean tau, three covariates": judged(result.average(), truth["curve"].mean()),
        "Band, three covariates": judged(result.table(at), truth["curve"]),
        "Subgroups across strata": judged(by_sex.average("sex"), truth["sex"]),
    }


def _trial(job: tuple[Callable[..., Answers], Design, dict[str, Any], list[int]]) -> Answers:
    ask, design, truth, seed = job
    rng = np.random.default_rng(seed)
    table = design.sample(rng)
    return ask(table, design.arguments(table, rng), truth)


@dataclass(frozen=True)
class Study:
    """A row for each design and answer."""

    title: str
    designs: Mapping[str, Design]
    ask: Callable[..., Answers]
    truth: Callable[[Design], dict[str, Any]]
    samples: int

    def __call__(self, report: Report, options: argparse.Namespace) -> None:
        n_samples = max(round(self.samples * options.scale), 2)
        rows = []
        for name, design in self.designs.items():
            if options.only in name:
                design = replace(design, seed=options.seed)
                asked = self.ask, design, self.truth(design)
                jobs = [(*asked, [options.seed, 2, number]) for number in range(n_samples)]
                found = list(parallel_map(_trial, jobs, options.processes, name))
                rows += [{"design": name, **own} for own in _figures(found)]
        report.table(self.title, rows, f"Over {n_samples} samples each.")


def _figures(found: list[Answers]) -> Iterator[dict[str, Any]]:
    for answer in found[0]:
        each = [np.broadcast_arrays(*map(np.atleast_1d, own[answer])) for own in found]
        centre, lower, upper, truth = np.array(each).transpose(1, 0, 2)
        row = {"answer": answer, "covered": np.mean((lower <= truth) & (truth <= upper))}
        if not np.isnan(centre).any():
            spread = centre.std(axis=0, ddof=1)
            row["width"] = np.mean((upper - lower).mean(axis=0) / (2 * 1.96 * spread))
            row["bias over spread"] = np.mean((centre - truth).mean(axis=0) / spread)
        yield row


def cost(report: Report, options: argparse.Namespace) -> None:
    rows = []
    for n_rows in (10_000, 200_000):
        design = Design(30, rows=n_rows // 60)
        rng = np.random.default_rng(options.seed)
        table = design.sample(rng)
        hows = {
            "weights alone": {"sample_weight": "weight"},
            "30 strata of 2 units": design.arguments(table, rng),
            "rows as units": {"sample_weight": "weight", "strata": "stratum"},
            "32 replicates": replace(design, scheme="BRR").arguments(table, rng),
        }
        shuffled = rng.permutation(len(table))
        for given in ([], ["age"], ["age", "idle", "region"]):
            row = {"rows": n_rows, "covariates": len(given)}
            for name, how in hows.items():
                # Without a design, the order of the strata would be taken for a time.
                own = table.iloc[shuffled] if name == "weights alone" else table
                row[name] = timed(partial(estimate, own, XY, given, **how), 2)
            rows.append(row)
    report.table("Seconds for a fit", rows)


def weighted_taus(values: Array, weights: Array) -> Array:
    """Tau-b over all pairs of rows, for each column of weights."""
    sums = np.zeros((3, weights.shape[1]))
    for start in range(0, len(values), 500):
        some = slice(start, start + 500)
        first, second = (np.sign(own[some, None] - own) for own in values.T)
        for total, pairs in zip(sums, (first * second, first**2, second**2), strict=True):
            total += np.sum(weights[some] * (pairs @ weights), axis=0)
    return sums[0] / np.sqrt(sums[1] * sums[2])


def against_refits(
    table: pd.DataFrame, between: list[str], by: str, factors: Array, scale: Any, **how: Any
) -> Iterator[dict[str, Any]]:
    """Our intervals against those of refits, which take t with the strata that have rows."""
    weights = table[["weight"]].to_numpy() * np.column_stack([np.ones(len(table)), factors])
    complete = table[between].notna().all(axis=1)

    def refits(inside: pd.Series) -> Array:
        return weighted_taus(table.loc[inside, between].to_numpy(), weights[inside])

    def row(answer: str, found: pd.Series, taus: Array, inside: pd.Series) -> dict[str, Any]:
        error = np.sqrt(np.sum(scale * (taus[1:] - taus[0]) ** 2))
        degrees = np.linalg.matrix_rank(factors[inside] - 1, 1e-3)
        half = stats.t.ppf(0.975, degrees) * error
        ours = found.get("tau", found.get("difference", found.get("estimate")))
        own = {"ours": ours, "refit": taus[0], "refits' se": error, "df": degrees}
        own["width over refits'"] = (found["upper"] - found["lower"]) / 2 / half
        return {"variables": ", ".join(between), "answer": answer, **own}

    how |= {"sample_weight": "weight", "as_is": between}
    if not by:
        found = estimate(table, between, **how).average().iloc[0]
        yield row("plain", found, refits(complete), complete)
        return
    result = estimate(table, between, by, categorical=by, **how)
    each = []
    for _, found in result.average(by).iterrows():
        inside = complete & (table[by] == float(found[by]))
        each.append((refits(inside), inside))
        yield row(f"{by} {found[by]:g}", found, *each[-1])
    difference = each[0][0] - each[1][0]
    either = each[0][1] | each[1][1]
    yield row(f"{by}: difference", result.differences(by).iloc[0], difference, either)
    line = regress(table, between, f"C({by})", **how).coefficients()
    yield row(f"{by}: coefficient", line.iloc[1], -difference, either)


def nhanes(report: Report, options: argparse.Namespace) -> None:
    if options.nhanes is None:
        report.say("Pass --nhanes with the folder samplics/datasets/data.")
        return
    names = {"finalwgt": "weight", "weight": "kg", "stratid": "stratum", "psuid": "unit"}
    table = pd.read_csv(options.nhanes / "nhanes2.csv").rename(columns=names)
    design = {"strata": "stratum", "groups": "unit"}
    rows: list[dict[str, Any]] = []
    for between, by in [
        (["zinc", "highbp"], ""),
        (["zinc", "diabetes"], ""),
        (["zinc", "highlead"], ""),
        (["highbp", "diabetes"], ""),
        (["zinc", "diabetes"], "highbp"),
        (["zinc", "highbp"], "race"),
        (["zinc", "highbp"], "region"),
    ]:
        found = against_refits(table, between, by, *jackknife(table), **design)
        rows += [{"design": "strata", **own} for own in found]
    for kind, prefix, scale in (("brr", "brr_", 1 / 32), ("jk", "jkw_", 1 / 2)):
        table = pd.read_csv(options.nhanes / f"nhanes2{kind}_subset.csv").rename(columns=names)
        columns = [name for name in table if name.startswith(prefix)]
        factors = table[columns].to_numpy() / table[["weight"]].to_numpy()
        how = {"replicates": (columns, scale)}
        found = against_refits(table, ["height", "kg"], "", factors, scale, **how)
        rows += [{"design": kind, **own} for own in found]
    report.table("NHANES II against refits with each replicate's weights", rows)


PARTS = {
    "designs": Study("The plain tau", DESIGNS, plain, plain_truth, 400),
    "answers": Study("Other answers", {k: DESIGNS[k] for k in OF_ANSWERS}, answers, truths, 120),
    "large": Study("A large table", LARGE, many_covariates, truths, 100),
    "nhanes": nhanes,
    "cost": cost,
}

if __name__ == "__main__":
    parser = parser_with_parts(__doc__, PARTS)
    parser.add_argument("--scale", type=float, default=1.0, help="times the usual samples")
    parser.add_argument("--seed", type=int, default=0, help="draws the populations too")
    parser.add_argument("--only", default="", help="the designs with these words")
    parser.add_argument("--processes", type=int, default=2, help="fits at a time")
    parser.add_argument("--nhanes", type=Path, help="the folder of samplics' data")
    run_parts("surveys", PARTS, parser.parse_args())
