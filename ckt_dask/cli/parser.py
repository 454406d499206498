"""The command's arguments and help."""

import argparse
import json
import os
import re
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NoReturn

from ckt_dask.copulas.names import CHOICES
from ckt_dask.estimators.methods import METHODS
from ckt_dask.files.remote.redaction import without_credentials
from ckt_dask.version import __version__

_Add = Callable[..., argparse.Action]
# For a flag that takes several values, and may be repeated.
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_TABLE = "a .csv, .tsv, .parquet or .xlsx file, or - for CSV on standard output"
_CONSTANTS = {"None": None, "True": True, "False": False}
_FIGURE = "a .png, .svg or .pdf file"
_FILES = (
    "CSV, TSV, Parquet, Feather, Stata, SPSS, SAS, JSON lines or xlsx files or URLs, "
    "a folder, a pattern, or - for standard input"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse repeats the words that it cannot place, which may be URLs.
        super().error(without_credentials(message))


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ckt",
        description="Conditional Kendall's tau: how strongly two variables move together, as a "
        "function of others.",
        epilog="Start with 'ckt demo'. 'ckt COMMAND --help' lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"ckt {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, add, about in (
        ("fit", _fit, "estimate tau between two columns, given others"),
        ("regress", _regress, "fit tau as a linear function of a formula, for a table of terms"),
        ("independence", _independence, "test whether two columns are independent, given others"),
        ("predict", _predict, "add a saved model's tau and interval to the rows of a file"),
        ("show", _show, "print what a saved model, regression, matrix or copula holds"),
        ("compare", _compare, "fit several methods, and score them on held-out rows"),
        ("matrix", _matrix, "tabulate tau between every two of many columns, and its changes"),
        ("copula", _copula, "fit a copula that follows tau, and give the chance of a joint tail"),
        ("forecast", _forecast, "forecast later rows' correlations, or a portfolio's risk"),
        ("simulate", _simulate, "write a sample from one of the paper's settings"),
        ("demo", _demo, "temperature and rain through the year in Seattle and New York"),
    ):
        add(commands.add_parser(name, help=about, description=f"{about[0].upper()}{about[1:]}."))
    for command in commands.choices.values():
        command.add_argument(
            "--storage-options",
            type=_options_file,
            metavar="FILE",
            help="a JSON file of options and credentials, for any file given as a URL "
            "(default: the JSON in $CKT_STORAGE_OPTIONS)",
        )
    for level in (parser, *commands.choices.values()):
        # With a default, the subcommand would overwrite a flag given before it.
        default = False if level is parser else argparse.SUPPRESS
        level.add_argument(
            "--debug", action="store_true", default=default, help="show an error's traceback"
        )
    return parser


def _method(parser: argparse.ArgumentParser) -> _Add:
    """Returns the way to add another of the method's flags."""
    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=METHODS,
        default="spline",
        metavar="M",
        help=f"{', '.join(METHODS)} (default: spline)",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another parameter of the method, such as basis=psi3; may be repeated",
    )
    return add


def _fit(parser: argparse.ArgumentParser) -> None:
    _columns(parser)
    _measure(parser)
    _method(parser)(
        "--search",
        type=_values,
        action="append",
        default=[],
        metavar="NAME=V,V...",
        help="values of a parameter to try on held-out rows, such as smoothing=1e-5,1e-3; "
        "may be repeated",
    )
    _pairs(parser)
    output = parser.add_argument_group("output")
    where = output.add_mutually_exclusive_group().add_argument
    where("--at", nargs="+", metavar="V", help="values of the one numeric covariate to tabulate")
    where("--at-file", metavar="FILE", help="a table of the covariates' values to tabulate")
    _curve_outputs(output.add_argument)
    output.add_argument("--save", metavar="FILE", help="save the model, for 'ckt predict'")
    _subgroups(parser)
    _reading_and_cluster(parser)


def _regress(parser: argparse.ArgumentParser) -> None:
    _columns(parser, formula=True)
    add = _measure(parser)
    add("--ties", choices=("b", "a", "drop"), default="b", help="as in 'ckt fit' (default: b)")
    add("--seed", type=_whole, default=0, metavar="N", help="seeds the order of equal rows")
    add = parser.add_argument_group("output").add_argument
    add("--level", type=_share, default=0.95, metavar="L", help="confidence (default: 0.95)")
    add("--out", metavar="FILE", help=f"write the coefficients to {_TABLE}")
    add("--plot", metavar="FILE", help=f"draw a forest plot in {_FIGURE}")
    add("--json", metavar="FILE", help="write the counts and coefficients as JSON")
    add("--save", metavar="FILE", help="save the fit, for 'ckt show' and ckt_dask.load")
    _reading_and_cluster(parser)


def _independence(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    add = parser.add_argument_group("columns").add_argument
    add("--between", nargs=2, required=True, metavar=("A", "B"), help="the two variables")
    add("--given", metavar="Z", help="the covariates to hold fixed", **_MANY)
    add("--categorical", metavar="Z", help="covariates to read as labels", **_MANY)
    _dependent_rows(add)
    add = parser.add_argument_group("output").add_argument
    add("--json", metavar="FILE", help="write the counts and p-values as JSON")
    _reading_and_cluster(parser)


def _measure(parser: argparse.ArgumentParser) -> _Add:
    add, measures = parser.add_argument_group("measure").add_argument, "kendall spearman somers auc"
    add("--measure", choices=measures.split(), default="kendall", help="(default: kendall)")
    flags = {"--events": "a time was seen, 0 if censored", "--detected": "measured, 0 if below"}
    for flag, meaning in flags.items():
        add(flag, type=_named, metavar="VAR=COL", help=f"COL is 1 where {meaning}", **_MANY)
    return add


def _by(parser: argparse.ArgumentParser) -> _Add:
    """Returns the way to add another flag for subgroups."""
    add = parser.add_argument_group("subgroups (in place of the curve's table)").add_argument
    add("--by", metavar="COL", help="average over each subgroup, and compare them", **_MANY)
    add("--bins", metavar="V", help="the edges of a numeric --by, or a number of bins", **_MANY)
    return add


def _subgroups(parser: argparse.ArgumentParser) -> None:
    add = _by(parser)
    add("--contrast", type=_named, metavar="NAME=V", help="tau at these values...", **_MANY)
    add("--versus", type=_named, metavar="NAME=V", help="...less tau at these", **_MANY)


def _curve_outputs(add: _Add) -> None:
    _interval(add)
    add("--out", metavar="FILE", help=f"write the table to {_TABLE}")
    add("--plot", metavar="FILE", help=f"draw the curve in {_FIGURE}")
    add("--json", metavar="FILE", help="write the counts, tests, answers and table as JSON")


def _show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from --save")
    add = parser.add_argument
    add("--at", nargs="+", metavar="V", help="values of the one numeric covariate to tabulate")
    _curve_outputs(add)
    _subgroups(parser)


def _matrix(parser: argparse.ArgumentParser) -> None:
    add = _portfolio(parser, "every couple's curve, or with --by its differences,", "heat maps")
    add("--couples", metavar="FILE", help="write each couple's mean, interval, p, q and rows")
    add("--tests", metavar="FILE", help="write each couple's test of a constant tau, or else of 0")
    add = parser.add_argument_group("measure").add_argument
    add("--measure", choices=("kendall", "spearman"), default="kendall", help="(default: kendall)")
    _by(parser)
    _reading_and_cluster(parser)


def _copula(parser: argparse.ArgumentParser) -> None:
    _portfolio(parser, "the joint tails", "the family's fit")
    add = parser.add_argument_group("copula").add_argument
    add("--family", choices=CHOICES, default="auto", metavar="F", help=", ".join(CHOICES))
    add("--no-volatility", action="store_true", help="do not follow each variable's along --time")
    add("--edges", metavar="FILE", help=f"write a vine's edges to {_TABLE}")
    add("--q", type=_share, default=0.05, metavar="Q", help="each variable's tail (default: 0.05)")
    add("--tail", choices=("lower", "upper"), default="lower", help="which one (default: lower)")
    add("--at-least", type=_whole, metavar="K", help="how many variables are in it (default: all)")
    _reading_and_cluster(parser)


def _portfolio(parser: argparse.ArgumentParser, table: str, figure: str) -> _Add:
    """What `matrix` and `copula` share. Returns the way to add another output."""
    _columns(parser, portfolio=True)
    _method(parser)(
        "--memory",
        type=_value,
        metavar="M",
        help="of recent dependence, for 'ckt forecast': auto (with --time), a half-life, or False",
    )
    _pairs(parser)
    output = parser.add_argument_group("output")
    where, add = output.add_mutually_exclusive_group().add_argument, output.add_argument
    where("--at", nargs="+", metavar="V", help="values of the one numeric covariate to tabulate")
    where("--at-file", metavar="FILE", help="a table of the covariates' values to tabulate")
    add("--level", type=_share, default=0.95, metavar="L", help="confidence (default: 0.95)")
    add("--out", metavar="FILE", help=f"write {table} to {_TABLE}")
    add("--plot", metavar="FILE", help=f"draw {figure} in {_FIGURE}")
    add("--save", metavar="FILE", help="save the fit, for ckt_dask.load")
    return add


def _forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from 'ckt matrix --save' or 'ckt copula --save'")
    add("files", nargs="+", metavar="FILE", help=f"the later rows: {_FILES}")
    held = parser.add_mutually_exclusive_group().add_argument
    held("--portfolio", type=_holding, metavar="VAR=W", help="a copula's holdings", **_MANY)
    held("--holdings", metavar="FILE", help="or a table of them, with a row for each time")
    add("--q", type=_share, default=0.01, metavar="Q", help="the loss's tail (default: 0.01)")
    add("--out", default="-", metavar="FILE", help=f"{_TABLE} (default: -)")
    add("--plot", metavar="FILE", help=f"draw the portfolio's backtest in {_FIGURE}")
    add("--save", metavar="FILE", help="save the fit, once it has seen the rows")
    _reading_and_cluster(parser)


def _holding(text: str) -> tuple[str, float]:
    name, _, holding = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not a variable and a holding, such as a=0.5")
    return name, _number(holding, lambda number: abs(number) < float("inf"), "a holding")


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from --save")
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    parser.add_argument("--out", default="-", metavar="FILE", help=f"{_TABLE} (default: -)")
    _interval(parser.add_argument)
    _reading_and_cluster(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    _columns(parser)
    add = parser.add_argument_group("comparison").add_argument
    add(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=list(METHODS),
        metavar="M",
        help=f"any of {', '.join(METHODS)} (default: all)",
    )
    add(
        "--held-out",
        type=_share,
        default=0.25,
        metavar="SHARE",
        help="the share of rows, or of groups, kept for scoring (default: 0.25)",
    )
    add("--out", metavar="FILE", help=f"write the scores to {_TABLE}")
    add("--plot", metavar="FILE", help=f"{_FIGURE} (default: a new file, such as ckt-compare.png)")
    _pairs(parser)
    _reading_and_cluster(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("setting", metavar="SETTING", help="such as reference, clayton, margins2, f3 or 2d-1")
    add("--rows", type=_whole, metavar="N", help="how many rows (default: the setting's own)")
    add("--out", default="-", metavar="FILE", help=f"{_TABLE} (default: -)")
    add("--seed", type=_whole, default=0, metavar="N", help="the random seed (default: 0)")


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", metavar="FILE", help=f"{_FIGURE} (default: a new file, such as ckt-demo.png)"
    )


def complete_arguments(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Apply the rules that argparse cannot state."""
    if getattr(args, "bins", None) and not args.by:
        parser.error("--bins needs --by, which names the covariate to cut")
    if bool(getattr(args, "contrast", None)) != bool(getattr(args, "versus", None)):
        parser.error("--contrast and --versus go together")
    if args.command == "compare" and not args.given and not args.adjust_for:
        parser.error("the following arguments are required: --given, or --adjust-for")


def _columns(
    parser: argparse.ArgumentParser, portfolio: bool = False, formula: bool = False
) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    add = parser.add_argument_group("columns").add_argument
    if portfolio:
        add(
            "--variables",
            dest="between",
            required=True,
            metavar="A",
            help="two or more columns",
            **_MANY,
        )
        add("--blocks", type=_block, metavar="A=BLOCK", help="each variable's sector", **_MANY)
    else:
        add("--between", nargs=2, required=True, metavar=("A", "B"), help="the two variables")
    if formula:
        add("--formula", required=True, metavar="F", help="such as 'age + sex + age:sex'")
    else:
        add("--given", metavar="Z", help="the covariates that tau may vary with", **_MANY)
    add(
        "--adjust-for", metavar="COL", help="columns only to remove from the two variables", **_MANY
    )
    add("--categorical", metavar="Z", help="covariates to read as labels", **_MANY)
    add("--cyclic", type=_period, metavar="Z=PERIOD", help="covariates that wrap around", **_MANY)
    _dependent_rows(add)
    add("--weights", metavar="COL", help="the rows' weights")
    add("--counts", metavar="COL", help="how many rows each row stands for")
    add("--strata", metavar="COL", help="a survey's strata, with --groups as units", nargs="+")
    add("--replicates", metavar="COL", help="a survey's replicate weights", nargs="+")
    add(
        "--replicate-scale",
        type=_fraction,
        metavar="S",
        help="their scale, such as 1/32 or 0.05: one for all, or one for each",
        nargs="+",
    )


def _dependent_rows(add: _Add) -> None:
    add("--groups", metavar="COL", help="marks dependent rows, such as a patient's", nargs="+")
    add(
        "--time", metavar="COL", help="each row's date or number, if near ones depend on each other"
    )


def _pairs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("pairs").add_argument
    add(
        "--pairs",
        choices=("nearby", "blockwise", "all", "consecutive"),
        help="which rows pair up (default: nearby; all, with --bandwidth or --kernel)",
    )
    add(
        "--ties",
        choices=("b", "a", "drop"),
        default="b",
        help="the tau-b of SciPy and R, tau-a, or Goodman and Kruskal's gamma (default: b)",
    )
    add(
        "--bandwidth",
        type=float,
        nargs="+",
        metavar="H",
        help="the kernel's half-width in Z's units: one, or one per numeric covariate",
    )
    add("--kernel", metavar="K", help="epanechnikov (default), triangular, uniform or gaussian")
    add("--min-lag", type=_whole, metavar="M", help="pair only rows more than M apart in the file")
    add("--seed", type=_whole, default=0, metavar="N", help="seeds the folds (default: 0)")


def _interval(add: _Add) -> None:
    add("--level", type=_share, default=0.95, metavar="L", help="confidence (default: 0.95)")
    add("--simultaneous", action="store_true", help="a band that holds the whole curve at once")


def _reading_and_cluster(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (only if the file leaves it open)").add_argument
    add("--delimiter", metavar="CHAR", help="between cells: a character, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add(
        "--missing", metavar="WORD", help="more words or numbers that mean a missing value", **_MANY
    )
    add("--as-is", metavar="COL", help="columns whose odd values, such as -999, are data", **_MANY)
    add(
        "--recode",
        metavar="WORD=NUMBER",
        help="the number that a word stands for, such as T=0.001, or K=1000 for 1.2 K",
        **_MANY,
    )
    add("--compact-dates", metavar="AS", help="read 20200413 as dates or numbers")
    add("--member", metavar="NAME", help="the table in a zip of several files, or a pattern")
    add("--header-line", type=_whole, metavar="N", help="the line of the column names, from 1")
    add = parser.add_argument_group("where to run (default: threads)").add_argument
    add("--workers", type=int, metavar="N", help="start N worker processes on this machine")
    add("--scheduler", metavar="ADDRESS", help="join a running Dask cluster")


def _number(text: str, is_valid: Callable[[float], bool], wanted: str) -> float:
    try:
        if is_valid(number := float(text)):
            return number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")


def _fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is no number, such as 0.05 or 4/80") from None


def _share(text: str) -> float:
    return _number(text, lambda number: 0 < number < 1, "a share between 0 and 1, such as 0.9")


def _whole(text: str) -> int:
    number = _number(text, lambda n: n >= 0 and n.is_integer(), "a whole number, 0 or more")
    return int(text) if text.isdigit() else int(number)


def _period(text: str) -> tuple[str, float]:
    name, _, period = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and a period, such as hour=24")
    return name, _number(period, lambda number: number > 0, "a positive period")


def _options_file(text: str) -> str:
    if not os.path.exists(os.path.expanduser(text)):
        # The words may be the secrets themselves, so they are not repeated.
        raise argparse.ArgumentTypeError(
            "there is no such file. Name a JSON file, and not the options themselves; or put the "
            "JSON in CKT_STORAGE_OPTIONS"
        )
    return text


def _block(text: str) -> tuple[str, str]:
    name, _, block = text.rpartition("=")
    if not (name and block):
        raise argparse.ArgumentTypeError(f"{text!r} is not a variable and a block, such as XOM=oil")
    return name, block


def _named(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a name, an equals sign and a value")
    return name, value


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and a value, such as alpha=0.01")
    return name, _value(value)


def _values(text: str) -> tuple[str, list[object]]:
    name, _, values = text.partition("=")
    # A comma inside brackets belongs to one value, such as a bandwidth for each covariate.
    words = [word.strip() for word in re.split(r",(?![^[{]*[]}])", values)]
    if not (name and all(words)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and values, such as alpha=0.1,1")
    return name, [*map(_value, words)]


def _value(text: str) -> object:
    if text in _CONSTANTS:
        return _CONSTANTS[text]
    try:
        return json.loads(re.sub(r"^\.(?=\d+$)", "0.", text))
    except ValueError:
        return text
