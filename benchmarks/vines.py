"""Vines: held-out density and time against pyvinecopulib's, and the simplifying test's size."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyvinecopulib
from common import Report, at_most, parallel_map, parser_with_parts, run_parts
from scipy import special

from ckt_dask import fit_copula
from ckt_dask.copulas.families import Family

WIDTH, FITTED, HELD_OUT = 5, 2000, 4000
DESIGNS = ("simplified", "conditioning variables", "a covariate")
FAMILIES = (Family("gaussian"), Family("student", 4), Family("frank"))
FAMILIES += (Family("clayton", 90), Family("gumbel", 270), Family("gumbel", 90, True))


def canonical_vine(design, n_rows, rng):
    """Rows of normal scores from a C-vine of random families, and their true log densities."""
    z, given = rng.uniform(size=n_rows), rng.uniform(size=(n_rows, WIDTH))
    u, log_density = given.copy(), np.zeros(n_rows)
    for variable in range(1, WIDTH):
        for root in reversed(range(variable)):
            tau = np.full(n_rows, rng.uniform(0.4, 0.6) / (1 + root) ** 1.5)
            if design == "a covariate" or (design == "conditioning variables" and root):
                along = z if design == "a covariate" else u[:, rng.integers(root)]
                tau += rng.uniform(0.1, 0.25) * np.sin(
                    rng.uniform(2, 7) * along + rng.uniform(0, 6)
                )
            family, pair = (
                FAMILIES[rng.integers(len(FAMILIES))],
                np.c_[given[:, root], u[:, variable]],
            )
            u[:, variable] = pair[:, 1] = family.apply("hinv1", pair, tau)
            log_density += np.log(family.apply("pdf", pair, tau))
    return pd.DataFrame(special.ndtri(u)).add_prefix("v").assign(z=z), log_density


def _fit(rows, design):
    with warnings.catch_warnings(action="ignore"):
        given = "z" if design == "a covariate" else ()
        return fit_copula(rows, list(rows)[:WIDTH], given, family="vine")


def _one_density(seed, design):
    rows, truth = canonical_vine(design, FITTED + HELD_OUT, np.random.default_rng(seed))
    _fit(rows[:200], design)
    start = time.process_time()
    copula = _fit(rows[:FITTED], design)
    ours = time.process_time() - start
    ranks, scores = copula.ranks(rows).to_numpy(), []
    for families in [pyvinecopulib.families.tll], pyvinecopulib.families.parametric:
        start = time.process_time()
        controls = pyvinecopulib.FitControlsVinecop(family_set=families)
        vine = pyvinecopulib.Vinecop.from_data(np.asfortranarray(ranks[:FITTED]), controls)
        theirs = time.process_time() - start
        scores.append(vine.logpdf(np.asfortranarray(ranks[FITTED:])).mean())
    return {
        "our gain": copula.log_density(rows[FITTED:]).mean() - max(scores),
        "the truth's": truth[FITTED:].mean() - max(scores),
        "edges that vary": copula.edges()["varies"].sum(),
        "time, over the parametric vine's": ours / theirs,
    }


def densities(report: Report, options: argparse.Namespace) -> None:
    rows, seeds = [], range(options.seed, options.seed + options.samples)
    for design in DESIGNS:
        each = parallel_map(partial(_one_density, design=design), seeds, options.processes)
        means = pd.DataFrame(each).mean().to_dict()
        target = at_most(means["time, over the parametric vine's"], 1)
        rows.append({"tau varies with": design, **means, "target": target})
    remark = f"{WIDTH} variables and {FITTED:,} rows, {options.samples} samples each."
    report.table("Held-out log density, over pyvinecopulib's best vine", rows, remark)


def _one_null(seed, n_rows):
    """The edges' p-values, unless the trees that were chosen are not the true ones."""
    rows = canonical_vine("simplified", n_rows, np.random.default_rng(seed))[0]
    edges = _fit(rows, "simplified").edges().query("tree > 1")
    roots = [tuple(f"v{j}" for j in range(tree - 1)) for tree in edges["tree"]]
    is_true = np.cumprod(
        [own == root for own, root in zip(edges["conditioning"], roots, strict=True)]
    )
    return edges[is_true > 0]


def simplifying(report: Report, options: argparse.Namespace) -> None:
    rows, seeds = [], range(options.seed, options.seed + options.nulls)
    for n_rows in 300, 2000:
        edges = pd.concat(parallel_map(partial(_one_null, n_rows=n_rows), seeds, options.processes))
        rejected = {
            "rejected at 5%": np.mean(edges["pvalue"] < 0.05),
            "varied": edges["varies"].mean(),
        }
        rows.append({"rows": n_rows, "edges": len(edges), **rejected})
    report.table("True nulls of the simplifying assumption, after fitted margins and edges", rows)


PARTS = {part.__name__: part for part in (densities, simplifying)}

if __name__ == "__main__":
    parser = parser_with_parts(__doc__, PARTS)
    parser.add_argument("--samples", type=int, default=6, help="for each design")
    parser.add_argument("--nulls", type=int, default=150, help="tables for each size")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--processes", type=int, default=2, help="for the simulations")
    run_parts("vines", PARTS, parser.parse_args())
