"""One call from a table of many variables to a labelled matrix, or to a copula."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from ckt_dask.analysis.dataset import Dataset, located
from ckt_dask.analysis.estimate import dataset_for, labels_of
from ckt_dask.analysis.matrix.copula import Copula
from ckt_dask.analysis.matrix.result import Matrix
from ckt_dask.checks import check_choice
from ckt_dask.codes import already_checked
from ckt_dask.copulas.families import library
from ckt_dask.copulas.fitting import check_family, fit_conditional_copula
from ckt_dask.copulas.names import FAMILIES
from ckt_dask.errors import InputError
from ckt_dask.estimators.base import Estimator
from ckt_dask.estimators.matrices import fit_variables, read_variables
from ckt_dask.estimators.methods import make_model
from ckt_dask.files.frames import column_name
from ckt_dask.files.options import ReadOptions
from ckt_dask.files.remote.address import StorageOptions
from ckt_dask.fitting.matrix import runner_for
from ckt_dask.rows.reading import Inputs

_MOST_WARNINGS = 8


def estimate_matrix(
    data: Any,
    variables: Sequence[Hashable],
    given: Hashable | Sequence[Hashable] = (),
    *,
    blocks: Any = None,
    method: str | Estimator = "spline",
    sample_weight: Any = None,
    groups: Any = None,
    categorical: Hashable | Sequence[Hashable] = (),
    read_options: ReadOptions | None = None,
    adjust_for: Hashable | Sequence[Hashable] = (),
    time: Any = None,
    storage_options: StorageOptions = None,
    **estimator_parameters: Any,
) -> Matrix:
    """Estimate Kendall's tau between every two of many columns, as a function of others.

    Parameters
    ----------
    data, given, sample_weight, groups, categorical, read_options, adjust_for, time, storage_options
        As in `estimate`.
    variables
        The names of 2 to 600 columns. A gap in one costs the other couples nothing.
    blocks
        A mapping from each variable to its block, such as a sector. Couples between the same two
        blocks share a curve.
    method, **estimator_parameters
        As in `estimate`. The default spline fits all couples together. Any other method, or pair
        mode, is fitted to one couple after another.

    Examples
    --------
    >>> from ckt_dask import datasets, estimate_matrix
    >>> days = datasets.load_weather().query("location == 'Seattle'")
    >>> variables = "temp_max", "temp_min", "wind"
    >>> matrix = estimate_matrix(days, variables, "day_of_year", time="date", ties="b")
    >>> bool(matrix.tau({"day_of_year": 15}).loc["temp_max", "temp_min"] > 0.4)
    True
    """
    model = make_model(method, estimator_parameters)
    roles = variables, given, sample_weight, groups, categorical
    data = located(data, storage_options)
    dataset = dataset_for([model], data, roles, read_options, time, adjust_for, many=True)
    return matrix_of(model, dataset, blocks)


def fit_copula(
    data: Any,
    variables: Sequence[Hashable],
    given: Hashable | Sequence[Hashable] = (),
    *,
    family: str = "auto",
    blocks: Any = None,
    method: str | Estimator = "spline",
    sample_weight: Any = None,
    groups: Any = None,
    categorical: Hashable | Sequence[Hashable] = (),
    read_options: ReadOptions | None = None,
    adjust_for: Hashable | Sequence[Hashable] = (),
    time: Any = None,
    storage_options: StorageOptions = None,
    **estimator_parameters: Any,
) -> Copula:
    """Fit a copula whose parameter follows tau along the covariates. It needs the extra `copula`.

    Parameters
    ----------
    data, variables, given, blocks, method, sample_weight, groups, categorical, read_options
        As in `estimate_matrix`. No variable may have over 5% of its pairs tied.
    adjust_for, time, storage_options, **estimator_parameters
        Likewise, but `ties` is "b" unless it is given.
    family
        "gaussian" or "student"; for two variables also "clayton", "gumbel", "frank" or "joe".
        "auto" takes the one that does best on held-out rows.

    Examples
    --------
    >>> import pandas as pd
    >>> from ckt_dask import datasets, fit_copula
    >>> z, y = datasets.simulate("clayton", n=800)
    >>> rows = pd.DataFrame(y, columns=["a", "b"]).assign(z=z)
    >>> fit_copula(rows, ["a", "b"], "z").family
    'clayton'
    """
    check_choice("family", family, ["auto", *FAMILIES])
    library()
    model = make_model(method, {"ties": "b"} | estimator_parameters)
    roles = variables, given, sample_weight, groups, categorical
    data = located(data, storage_options)
    dataset = dataset_for([model], data, roles, read_options, time, adjust_for, many=True)
    return copula_of(model, dataset, family, blocks)


def matrix_of(model: Estimator, dataset: Dataset, blocks: Any) -> Matrix:
    sectors, inputs = _blocks(blocks, dataset.between), Inputs(*dataset.arguments())
    model.set_params(adjust_for=dataset.adjust_for)
    with _warning_once(messages := list[str]()), runner_for(len(dataset.between)) as runner:
        fitted, found = fit_variables(read_variables(runner, model, inputs), model, inputs, sectors)
        messages += found
    return Matrix(fitted, model, labels_of(dataset))


def copula_of(model: Estimator, dataset: Dataset, family: str, blocks: Any) -> Copula:
    check_family(family, len(dataset.between))
    sectors, inputs = _blocks(blocks, dataset.between), Inputs(*dataset.arguments())
    model.set_params(adjust_for=dataset.adjust_for)
    with _warning_once(messages := list[str]()):
        fitted, found = fit_conditional_copula(model, inputs, family, sectors)
        messages += found
    return Copula(fitted, model, labels_of(dataset))


def _blocks(blocks: Any, variables: list[str]) -> list[str]:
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
def _warning_once(messages: list[str]) -> Iterator[None]:
    """Give these warnings and those raised inside, of which each couple's fit may have its own."""
    with warnings.catch_warnings(record=True) as caught, already_checked():
        warnings.simplefilter("always", UserWarning)
        yield
    distinct = dict.fromkeys(messages, UserWarning) | {str(w.message): w.category for w in caught}
    for message in list(distinct)[:_MOST_WARNINGS]:
        warnings.warn(message, distinct[message], stacklevel=5)
    if (left := len(distinct) - _MOST_WARNINGS) > 0:
        warnings.warn(f"The couples' fits gave {left:,} more warning(s).", stacklevel=5)
