"""The default call on public tables: its answer, what it allowed for, and any warning."""

import argparse
import warnings
from collections.abc import Sequence

import pandas as pd
import sklearn.datasets
import statsmodels.api as sm
from common import Report, parser_with_parts, run_parts

from ckt_dask import estimate
from ckt_dask.errors import InputError

# Each table of statsmodels or scikit-learn, with two variables and then any covariates.
QUESTIONS = {
    "anes96": ("selfLR", "PID", "age", "educ"),
    "cancer": ("cancer", "population"),
    "ccard": ("AVGEXP", "INCOME", "AGE"),
    "committee": ("BILLS104", "BILLS103", "SIZE"),
    "elnino": ("JAN", "FEB", "YEAR"),
    "engel": ("income", "foodexp"),
    "fair": ("rate_marriage", "affairs", "age", "religious"),
    "fertility": ("1970", "2000", "1960"),
    "grunfeld": ("invest", "value", "year", "firm"),
    "heart": ("survival", "age"),
    "macrodata": ("infl", "unemp", "tbilrate"),
    "modechoice": ("invc", "invt", "hinc"),
    "randhie": ("mdvis", "disea", "lncoins"),
    "scotland": ("YES", "COUTAX", "UNEMPF"),
    "spector": ("GPA", "TUCE", "PSI"),
    "star98": ("LOWINC", "PERHISP", "AVSALK"),
    "statecrime": ("murder", "poverty", "urban"),
    "strikes": ("duration", "iprod"),
    "breast_cancer": ("mean radius", "mean texture", "mean smoothness"),
    "diabetes": ("bmi", "target", "age", "sex"),
    "iris": ("sepal width (cm)", "petal length (cm)"),
    "wine": ("alcohol", "color_intensity", "malic_acid"),
}


def load(name: str) -> pd.DataFrame:
    if hasattr(sm.datasets, name):
        return getattr(sm.datasets, name).load_pandas().data
    return getattr(sklearn.datasets, f"load_{name}")(as_frame=True).frame


def answer(table: pd.DataFrame, columns: Sequence[str]) -> dict[str, object]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            facts = estimate(table, columns[:2], list(columns[2:])).to_dict()
        except InputError as refusal:
            return {"refused": str(refusal)[:60]}
    handled = [name for name in ("time_taken", "copies_in", "gaps_kept") if facts[name]]
    ends = {name: facts["average"][name] for name in ("tau", "lower", "upper")}
    return ends | {"allowed for": ", ".join(handled), "warnings": len(caught)}


def tables(report: Report, options: argparse.Namespace) -> None:
    rows = [{"table": name} | answer(load(name), own) for name, own in QUESTIONS.items()]
    report.table("Public tables", rows, "The average tau, with only the required arguments.")


if __name__ == "__main__":
    parts = {"tables": tables}
    run_parts("public_tables", parts, parser_with_parts(__doc__, parts).parse_args())
