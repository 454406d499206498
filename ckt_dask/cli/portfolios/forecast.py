"""ckt forecast: later rows' correlations or risk; and ckt predict, for a matrix or a copula."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial

import dask
import numpy as np
import pandas as pd

from ckt_dask.analysis.loading import load
from ckt_dask.analysis.matrix.copula import Copula
from ckt_dask.analysis.matrix.holdings import check_q, portfolio_of
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.analysis.result import Result
from ckt_dask.analysis.table import beside
from ckt_dask.cli.connect import connect
from ckt_dask.cli.inputs import read_options, rows_to_predict, side_file_options
from ckt_dask.cli.outputs import check_paths, write
from ckt_dask.errors import InputError
from ckt_dask.files.reader import read_table
from ckt_dask.files.writing.output import write_table
from ckt_dask.model.matrix import FittedMatrix


def run(args: Namespace) -> None:
    check_paths(args)
    saved = load(args.model)
    _check(saved, args)
    as_is = list(dict.fromkeys([*saved.labels.get("as_is", ()), *args.as_is]))
    saved = replace(saved, labels=saved.labels | {"as_is": as_is})
    time = saved.labels.get("time")
    is_backtest = bool(args.portfolio or args.holdings)
    with connect(args.workers, args.scheduler):
        (rows,) = dask.compute(saved.reader.read_files(args.files, is_backtest, read_options(args)))
        weights = _holdings(args, time) if args.holdings else dict(args.portfolio)
    when = rows[[time]] if time in rows.columns else pd.DataFrame({"row": np.arange(len(rows)) + 1})
    if is_backtest:
        backtest = saved.backtest(rows, weights, args.q)
        table = beside(when, backtest.table())
        write("figure", args.plot, backtest.plot)
        print(backtest.summary(), file=sys.stderr if args.out == "-" else sys.stdout, flush=True)
    else:
        squares = saved.forecast(rows)
        labels = when.iloc[np.arange(len(rows)).repeat(squares.shape[1])]
        names = pd.DataFrame({"variable": squares.index.get_level_values(-1)})
        table = beside(beside(labels, names), squares)
    write("table", args.out, partial(write_table, table.reset_index(drop=True)))
    write("fit", args.save, lambda path: saved.update(rows).save(path))


def predict_couples(saved: Matrix | Copula, args: Namespace) -> None:
    """A line for each row of the files and each couple."""
    if not isinstance(saved, Matrix | Copula):
        raise InputError(
            f"{args.model} holds a regression, which has coefficients and no curve to evaluate. "
            "'ckt show' prints them. To predict, save a model from 'ckt fit'."
        )
    if args.simultaneous:
        raise InputError("A matrix's intervals are each by itself. Leave out --simultaneous.")
    matrix = Matrix(_matrix_of(saved), saved.model)
    covariates = matrix.fitted.mean.covariates
    with connect(args.workers, args.scheduler):
        (rows,) = dask.compute(rows_to_predict(args, matrix.fitted.mean, saved.model))
    at = rows[[column.name for column in covariates.columns]]
    n_couples, answers = len(matrix.fitted.curve_of), matrix.table(at, args.level)
    answers = answers[["first", "second", matrix.fitted.mean.measure.column, "lower", "upper"]]
    answers = answers.iloc[np.arange(len(answers)).reshape(n_couples, -1).T.ravel()]
    table = beside(rows.iloc[np.arange(len(rows)).repeat(n_couples)], answers)
    write("table", args.out, partial(write_table, table.reset_index(drop=True)))


def _holdings(args: Namespace, time: str | None) -> pd.DataFrame:
    """A column for each held variable, and the time's if the fit has one."""
    numeric, options = [time] if time else [], side_file_options(args)
    (table,) = dask.compute(read_table(args.holdings, None, numeric=numeric, options=options))
    return table


def _matrix_of(saved: Matrix | Copula) -> FittedMatrix:
    return saved.fitted if isinstance(saved, Matrix) else saved.fitted.matrix


def _check(saved: object, args: Namespace) -> None:
    if not isinstance(saved, Matrix | Copula):
        holds = "one curve, which 'ckt predict' evaluates"
        raise InputError(
            f"{args.model} holds {holds if isinstance(saved, Result) else 'a regression'}. For "
            "forecasts, save a fit from 'ckt matrix' or 'ckt copula'."
        )
    if args.portfolio or args.holdings:
        if not isinstance(saved, Copula):
            raise InputError(
                f"{args.model} holds a matrix, which has no margins and so no losses. For "
                "--portfolio, save a fit from 'ckt copula'."
            )
        if len(dict(args.portfolio)) < len(args.portfolio):
            raise InputError("--portfolio names a variable twice. Give each one holding.")
        check_q(saved.fitted, args.q)
        if args.portfolio:
            portfolio_of(saved.fitted, dict(args.portfolio))
    elif args.plot:
        raise InputError("--plot draws a portfolio's backtest. Give its holdings with --portfolio.")
    if args.save and saved.reader.follower is None:
        raise InputError(
            f"{args.model} has no memory, so --save would write it unchanged. Fit it with --time."
        )
