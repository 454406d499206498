"""One call from a table of many variables to a labelled matrix, or to a copula."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from ckt_dask.analysis.dataset import Dataset, Names, Roles, RowRoles
from ckt_dask.analysis.estimate import set_up
from ckt_dask.analysis.matrix.copula import Copula
from ckt_dask.analysis.matrix.dead import dead_warnings, read_live, with_dead
from ckt_dask.analysis.matrix.forecasts import check_kendall
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.analysis.matrix.times import index_as_time
from ckt_dask.analysis.matrix.wide import Source, WideMatrix
from ckt_dask.checks import check_choice, check_number
from ckt_dask.copulas.fitting import check_family, fit_conditional_copula
from ckt_dask.copulas.names import CHOICES, VINE
from ckt_dask.copulas.panels import twin_notes
from ckt_dask.engine.matrix import missing_couples, runner_for
from ckt_dask.engine.order import with_order
from ckt_dask.engine.sizes import MOST_WITH_CURVES, takes_means_first, two_valued
from ckt_dask.engine.table.fit import fit_table
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator, method_for, vetted_for
from ckt_dask.estimators.matrices import beyond_means, check_symmetric, fit_variables, own_method
from ckt_dask.execution.runner import Runner, require
from ckt_dask.extras import COPULA
from ckt_dask.files.frames import column_name
from ckt_dask.files.lazy import changed
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions
from ckt_dask.risk.deferred import DeferredForecaster
from ckt_dask.risk.fitting import Groundwork, Remembering, fit_forecaster
from ckt_dask.risk.forecaster import Forecaster
from ckt_dask.risk.volatility.blocks import fit_filters, with_volatility_removed
from ckt_dask.rows.codes import already_checked
from ckt_dask.rows.columns import Table, kind_of
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.warning import redirected, warn

_MOST_WARNINGS = 8
_UNTIMED = (
    "Volatility clusters along {}, but no time says which rows are the latest. So each answer is "
    "for an average row, and not for the next. Name the dates with time (--time), or pass "
    "volatility=False (--no-volatility)."
)


def estimate_matrix(
    data: Table,
    variables: Sequence[Hashable],
    given: Names = (),
    *,
    blocks: Table = None,
    method: str | Estimator = "spline",
    sample_weight: Table = None,
    groups: Table = None,
    categorical: Names = (),
    read_options: ReadOptions | None = None,
    adjust_for: Names = (),
    time: Table = None,
    storage_options: StorageOptions = None,
    counts: Table = None,
    memory: float | str | None = None,
    strata: Table = None,
    replicates: Table = None,
    **estimator_parameters: object,
) -> Matrix:
    """Estimate Kendall's tau between every two of many columns: plain, adjusted, or along others.

    Parameters
    ----------
    data, given, sample_weight, groups, categorical, read_options, adjust_for, time, storage_options
        As in `estimate`.
    counts, strata, replicates
        Likewise. With no `given` and no `adjust_for`, each couple has its plain measure.
    variables
        The names of 2 to 5,000 columns. A gap in one costs the other couples nothing. Over 600
        get each couple's means, over all the rows and by subgroup, but no curves.
    blocks
        A mapping from each variable to its block, such as a sector. Couples between the same two
        blocks share a curve.
    memory
        For `forecast`: how the recent past adds to what the covariates say. With `time` there is a
        memory by default, and with False none. "auto" picks the rates on later times than it fits,
        as the default does; a number is a half-life, in times.
    method, **estimator_parameters
        As in `estimate`. The spline with nearby pairs fits all couples as one batch. Any other
        method, or pair mode, is fitted to one couple after another. Two variables give exactly
        what `estimate` gives.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate_matrix
    >>> days = datasets.load_weather().query("location == 'Seattle'")
    >>> variables = "temp_max", "temp_min", "wind"
    >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date")
    >>> bool(matrix.tau({"day_of_year": 15}).loc["temp_max", "temp_min"] > 0.4)
    True
    """
    check_memory(memory, time)
    per_row = RowRoles(sample_weight, groups, time, counts, strata, replicates)
    roles = Roles(variables, given, adjust_for, categorical, per_row, many=True)
    model, dataset, _ = set_up(
        data, roles, method, estimator_parameters, read_options, storage_options
    )
    return matrix_of(model, dataset, blocks, memory)


def fit_copula(
    data: Table,
    variables: Sequence[Hashable],
    given: Names = (),
    *,
    family: str = "auto",
    blocks: Table = None,
    method: str | Estimator = "spline",
    sample_weight: Table = None,
    groups: Table = None,
    categorical: Names = (),
    read_options: ReadOptions | None = None,
    adjust_for: Names = (),
    time: Table = None,
    storage_options: StorageOptions = None,
    counts: Table = None,
    memory: float | str | None = None,
    shrunk: bool = True,
    volatility: str | bool = "auto",
    **estimator_parameters: object,
) -> Copula:
    """Fit a copula whose parameter follows tau along the covariates. It needs the extra `copula`.

    Parameters
    ----------
    data, variables, given, blocks, method, sample_weight, groups, categorical, read_options
        As in `estimate_matrix`, for up to 600 variables. One may have up to two point masses, such
        as at 0; of its other pairs, at most 5% may be tied.
    adjust_for, time, storage_options, counts, **estimator_parameters
        Likewise. A frame's index of dates is the `time` by default.
    family
        "gaussian", "student" or "skewed"; for two variables also "clayton", "gumbel", "frank" or
        "joe". "auto" takes the one that does best on held-out rows, or a mixture if that changes
        along the covariates. "vine" gives each edge a family of its own, for up to 30 variables.
    memory
        As in `estimate_matrix`. With it, `at` means the next time after the last. A vine has none.
    shrunk
        Whether the correlations of over two variables are shrunk, as by `Matrix.correlation`.
    volatility
        "auto" follows each variable's own volatility, if the rows have a `time` and it clusters.
        False does not.

    Examples
    --------
    >>> import pandas as pd
    >>> from ckt_dask import datasets, fit_copula
    >>> z, y = datasets.simulate("clayton", n=800)
    >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
    >>> fit_copula(rows, ["a", "b"], "z").family
    'clayton'
    """
    check_choice("family", family, CHOICES)
    time = index_as_time(data) if time is None else time
    check_memory(memory, time, family)
    if volatility is not False and not (isinstance(volatility, str) and volatility == "auto"):
        raise InputError(f"volatility={volatility!r} is not valid. Pass 'auto' or False.")
    require(COPULA)
    per_row = RowRoles(sample_weight, groups, time, counts)
    roles = Roles(variables, given, adjust_for, categorical, per_row, many=True)
    model, dataset, _ = set_up(
        data, roles, method, estimator_parameters, read_options, storage_options
    )
    return copula_of(model, dataset, family, blocks, memory, shrunk, bool(volatility))


def matrix_of(
    model: Estimator, dataset: Dataset, blocks: Table, memory: float | str | None = None
) -> Matrix:
    names, sectors = dataset.between, _blocks(blocks, dataset.between)
    check_kendall(bool(memory) and model.measure == "spearman", "A memory")
    model.set_params(adjust_for=dataset.adjust_for)
    check_symmetric(model)
    needs_curves = "blocks" if sectors else "memory" if memory else own_method(model)
    _check_width(names, needs_curves)
    with _distinct_warnings() as messages, runner_for(len(names)) as runner:
        read, live = _read_for_matrix(runner, model, dataset, memory, messages)
        needs_curves = needs_curves or beyond_means(read, model)
        _check_width(names, needs_curves)
        if needs_curves or not (takes_means_first(read) or len(names) > MOST_WITH_CURVES):
            return _with_curves(read, model, dataset, live, blocks, memory, messages)
        if labels := dict.fromkeys(two_valued(read), "category"):
            labelled = replace(live, frame=changed(live.frame, methodcaller("astype", labels)))
            read = _read_for_matrix(runner, model, labelled, memory, messages)[0]
        means, rows = fit_table(read, method_for(model), names)
        messages += missing_couples(np.isnan(means.whole.tau), names, live.between)
    source = Source.of(dataset, rows, partial(_curves_on_demand, memory=memory))
    return WideMatrix(means, model, dataset.matrix_labels(), source)


def _check_width(names: list[str], needs_curves: str) -> None:
    if needs_curves and len(names) > MOST_WITH_CURVES:
        raise InputError(
            f"variables names {len(names):,} columns, and with {needs_curves} a fit takes up to "
            f"{MOST_WITH_CURVES}. Name fewer, or fit a plain matrix without that."
        )


def _read_for_matrix(
    runner: Runner, model: Estimator, dataset: Dataset, memory: object, messages: list[str]
) -> tuple[PreparedRows, Dataset]:
    """The rows, and the dataset of the variables that vary."""
    read, live, dead = read_live(runner, model, dataset)
    messages += dead_warnings(dead, "and its correlations are given as 0")
    return vetted_for(model, read, for_later_rows=bool(memory)), live


def _with_curves(
    read: PreparedRows,
    model: Estimator,
    dataset: Dataset,
    live: Dataset,
    blocks: Table,
    memory: float | str | None,
    messages: list[str],
) -> Matrix:
    names = dataset.between
    remembering = _remembering(memory, live) if model.measure == "kendall" else None
    ground = _groundwork(read, remembering, messages)
    fitted, found = fit_variables(read, model, live.inputs(), _blocks(blocks, live.between))
    messages += found
    mode = method_for(model).mode
    kept = np.array([names.index(name) for name in live.between])
    forecaster: Forecaster
    if not memory:
        forecaster = DeferredForecaster(ground, fitted, mode, kept, remembering)
    else:
        forecaster = fit_forecaster(ground, fitted, mode, remembering)
        forecaster = replace(forecaster, shrinkage=replace(forecaster.shrinkage, live=kept))
    if len(kept) < len(names):
        fitted = with_dead(fitted, names, _blocks(blocks, names))
    return Matrix(fitted, model, dataset.matrix_labels(), forecaster)


def _curves_on_demand(model: Estimator, dataset: Dataset, here: bool, memory: Any) -> Matrix:
    """The fit of the means has given the warnings about these rows."""
    quietly = redirected(lambda *_: None)
    with quietly, already_checked(), runner_for(len(dataset.between), here) as runner:
        read, live = _read_for_matrix(runner, model, dataset, None, [])
        return _with_curves(read, model, dataset, live, None, memory, [])


def copula_of(
    model: Estimator,
    dataset: Dataset,
    family: str,
    blocks: Table,
    memory: float | str | None = None,
    shrunk: bool = True,
    follows_volatility: bool = True,
) -> Copula:
    _check_width(dataset.between, "a copula")
    check_family(family, len(dataset.between))
    _blocks(blocks, dataset.between)
    model.set_params(adjust_for=dataset.adjust_for)
    with _distinct_warnings() as messages, runner_for(len(dataset.between)) as runner:
        read, live, dead = read_live(runner, model, dataset)
        messages += dead_warnings(dead, "so the copula leaves it out")
        # The margins and the family are judged on held-out rows, whose folds follow the time.
        read = with_order(vetted_for(model, read, for_later_rows=True))
        volatility = None
        if follows_volatility and live.per_row.time is not None:
            read, volatility = with_volatility_removed(read, _dated(live))
        elif follows_volatility and read.reading.handling.clock and fit_filters(read):
            messages.append(_UNTIMED.format(read.reading.handling.clock))
        followed = [own.column for own in volatility.filters] if volatility else []
        remembering = None if family == VINE else _remembering(memory, live)
        ground, sectors = _groundwork(read, remembering, messages), _blocks(blocks, live.between)
        fitted, found = fit_conditional_copula(
            read, model, live.inputs(), family, sectors, followed
        )
        messages += found
        forecaster = None
        if remembering is not None or (shrunk and len(live.between) > 2 and family != VINE):
            mode = method_for(model).mode
            forecaster = fit_forecaster(ground, fitted.matrix, mode, remembering, shrunk)
    fitted = replace(fitted, dead=dead)
    return Copula(fitted, model, dataset.matrix_labels(), forecaster, volatility)


def check_memory(memory: object, time: Table, family: str = "") -> None:
    if memory is None or memory is False:
        return
    check_number("memory", str(memory) if isinstance(memory, bool) else memory, 0, word="auto")
    if time is None:
        raise InputError(
            "memory needs time, to know which rows are recent. Name the column of dates, as in "
            "time='date' (--time date)."
        )
    if family == VINE:
        raise InputError(
            "A vine has no memory of dependence. Leave memory out, or choose family='auto'."
        )


def _remembering(memory: float | str | None, dataset: Dataset) -> Remembering | None:
    if memory is False or dataset.per_row.time is None:
        return None
    half_life = None if isinstance(memory, str) else memory
    return Remembering(half_life, _dated(dataset), asked=memory is not None)


def _groundwork(
    read: PreparedRows, remembering: Remembering | None, messages: list[str]
) -> Groundwork:
    ground = Groundwork.of(read, remembering is not None)
    names = read.reading.variables
    messages += read.runner.call("Surveying", twin_notes, ground.sample, names=names)
    return ground


def _dated(dataset: Dataset) -> bool:
    time = dataset.inputs().time
    if time is None:
        return False
    return (
        kind_of((time if hasattr(time, "to_frame") else pd.Series(np.ravel(time[:1]))).dtype)
        != "number"
    )


def _blocks(blocks: Table, variables: list[str]) -> list[str]:
    if blocks is None:
        return []
    if not isinstance(blocks, Mapping | pd.Series):
        raise InputError(
            f"blocks={blocks!r} is not a mapping. Give each variable's block, such as "
            f"{{{variables[0]!r}: 'energy', ...}}."
        )
    known = {
        column_name(name): block for name, block in blocks.items() if pd.isna(block) is not True
    }
    if missing := [name for name in variables if name not in known]:
        raise InputError(f"blocks lacks the variable {missing[0]!r}. Give every variable a block.")
    return [str(known[name]) for name in variables]


@contextmanager
def _distinct_warnings() -> Iterator[list[str]]:
    """Give each warning once, whether it is raised inside or added to the list."""
    messages: list[str] = []
    caught: dict[str, type[Warning]] = {}
    with redirected(caught.__setitem__), already_checked():
        yield messages
    distinct = dict.fromkeys(messages, UserWarning) | caught
    for message in list(distinct)[:_MOST_WARNINGS]:
        warn(message, distinct[message])
    if (left := len(distinct) - _MOST_WARNINGS) > 0:
        warn(f"The couples' fits gave {left:,} more warning(s).")
