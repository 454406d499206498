"""Refuse values that look like something else: codes, zeros that fill a gap, counts as weights.

Each is truly ambiguous, so the message says how to drop it or mend it, and how to keep it.
"""

from collections.abc import Collection

import numpy as np

from ckt_dask.errors import InputError
from ckt_dask.loops.compiled import Array
from ckt_dask.rows.checks.copies import columns_of, row_hashes
from ckt_dask.rows.checks.sortedness import is_sorted_by_a_variable
from ckt_dask.rows.codes import describe_codes, is_checked, suspected_codes
from ckt_dask.rows.prepared import PreparedRows
from ckt_dask.rows.reading import Reading
from ckt_dask.rows.sampling.arguments import SCALES
from ckt_dask.rows.sampling.contrasts import ReplicatedDesign
from ckt_dask.rows.tables import Rows

# The rows that are looked at, or fewer for so many values in all.
_SAMPLE_ROWS, _SAMPLE_VALUES = 65_536, 2_000_000
# A run of zeros is odd from this length, if it is so many times the next, and so unlikely.
_SHORTEST_RUN, _RUN_FACTOR, _RUN_CHANCE = 10, 5, 1e-6
_MOST_RUNS, _FEWEST_VALUES = 3, 10
# Rows that are all distinct are cells if chance would have made so many pairs of them equal, or so
# many for each row. A full table has about half a pair for each.
_MISSING_REPEATS, _MISSING_SHARE = 10, 0.2
# Replicates may give a row this many times its own variance, or this part of it. Calibration and
# finite populations move it less, and the scale of another scheme is mostly off by 4 or more.
_ODD_SCALE = 3


def check_values(rows: PreparedRows, as_is: Collection[str]) -> None:
    """Raise InputError for the first such column that is not to be taken `as_is`."""
    if isinstance(rows.sampling, ReplicatedDesign):
        _check_scale(rows.sampling, as_is)
    sample = rows.sample(min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(rows.reading.variables)))
    about = {"reading": rows.reading.described(), "n_rows": rows.n_rows, "as_is": as_is}
    # `estimate` has looked for codes in every row already.
    rows.runner.call("Surveying", _check, sample, codes=not is_checked(), **about)


def _check(
    sample: Rows, reading: Reading, n_rows: int, as_is: Collection[str], codes: bool
) -> None:
    if codes:
        _check_codes(sample, reading, as_is)
    if reading.expansion is None:
        _check_zeros(sample, reading, n_rows, as_is)
    may_be_counts = reading.sampling is None and reading.weight_name not in as_is
    if may_be_counts and _are_cells(sample, reading):
        raise InputError(
            f"The weights in {reading.weight_name!r} look like counts: they are whole numbers, and "
            "each row is a different combination of discrete values. A weight leaves a row one "
            "observation, so tau and its intervals would not be those of the rows that were "
            "counted. If they say how many rows each row stands for, pass them as counts "
            f"(--counts). If they are weights, {_keeping(reading.weight_name)}."
        )


def _keeping(name: str) -> str:
    return f"pass as_is={name!r} (--as-is)"


def _check_scale(design: ReplicatedDesign, as_is: Collection[str]) -> None:
    first = design.facts.columns[0]
    if first not in as_is and not 1 / _ODD_SCALE < design.noise < _ODD_SCALE:
        raise InputError(
            f"The scale does not suit these {design.facts.n_replicates} replicate weights: it "
            f"would give unrelated rows {design.noise:.3g} times their variance. Check that it is "
            f"the survey's own, and that all its replicates are named. {SCALES} If it is right, "
            f"as where most of a population was sampled, {_keeping(first)}."
        )


def _check_codes(sample: Rows, reading: Reading, as_is: Collection[str]) -> None:
    numbers = dict(zip(reading.variables, sample.y.T, strict=True))
    covariates = zip(reading.covariate_columns, reading.known_covariates(sample).T, strict=True)
    numbers |= {own.name: values for own, values in covariates if own.kind == "number"}
    for name, values in numbers.items():
        if name not in as_is and (codes := suspected_codes(values)):
            raise InputError(
                f"{describe_codes(name, codes)} If it is one, replace it with NaN. If it is a real "
                f"value, {_keeping(name)}."
            )


def _check_zeros(sample: Rows, reading: Reading, n_rows: int, as_is: Collection[str]) -> None:
    has_zeros = np.count_nonzero(sample.y == 0, axis=0) >= _SHORTEST_RUN
    suspects = [j for j in np.flatnonzero(has_zeros) if reading.variables[j] not in as_is]
    if not suspects:
        return
    covariates = reading.covariate_values(sample).T
    is_date = [own.kind == "date" and not own.period for own in reading.covariate_columns]
    clocks = [*covariates[is_date]] if sample.time is None else [sample.time]
    if clocks:
        series = [] if sample.group is None else [sample.group]
        y = sample.y[np.lexsort([clocks[0], *series])]
    elif is_sorted_by_a_variable(sample.y, covariates.T):
        return
    else:
        y = sample.y
    if not clocks:
        # Amounts of 0 come together where those who took no part are listed apart. Returns do not.
        suspects = [j for j in suspects if (y[:, j] < 0).any()]
    runs = {reading.variables[j]: _odd_run(y[:, j]) for j in suspects}
    odd = sorted((name for name in runs if runs[name]), key=lambda name: -runs[name])
    if not odd:
        return
    length = f"{'about ' * (n_rows > len(sample))}{round(runs[odd[0]] * n_rows / len(sample)):,}"
    others = f" So {'does' if len(odd) == 2 else 'do'} {', '.join(map(repr, odd[1:9]))}."
    raise InputError(
        f"{odd[0]!r} stays at 0 for {length} rows in a row, far longer than it otherwise does."
        f"{others * (len(odd) > 1)} If that is a gap, such as the time before a listing, mark "
        "those values as missing: with NaN in a frame, or with --missing 0 if a file has no real "
        f"zeros. If the zeros are real, {_keeping(odd[0])}."
    )


def _odd_run(y: Array) -> int:
    """The longest run of zeros, if it and at most two more stand far out from the others."""
    y = y[~np.isnan(y)]
    edges = np.flatnonzero(np.diff(y == 0, prepend=False, append=False))
    runs = np.append(np.sort(edges[1::2] - edges[::2])[::-1], 0)
    if runs[0] < _SHORTEST_RUN or len(np.unique(y)) < _FEWEST_VALUES:
        return 0
    for count in range(1, min(_MOST_RUNS + 1, len(runs))):
        length, share = runs[count - 1], (runs[count:].sum() + 1) / (len(y) - runs[:count].sum())
        stands_out = length >= max(_RUN_FACTOR * runs[count], _SHORTEST_RUN)
        if stands_out and len(y) * share**length < _RUN_CHANCE:
            return int(runs[0])
    return 0


def _are_cells(sample: Rows, reading: Reading) -> bool:
    """Whether the weights are whole numbers, and chance would have made some of the rows equal."""
    scale, weights = reading.weight_scale, sample.weights * reading.weight_scale
    if reading.expansion or scale <= 1 or not np.allclose(weights, np.rint(weights), 1e-12, 0):
        return False
    columns = [*columns_of(sample, reading), *sample.bars]
    n_variables, n_pairs = sample.y.shape[1], max(len(sample) * (len(sample) - 1) / 2, 1)
    tied = np.prod([_n_equal_pairs(variable) / n_pairs for variable in sample.y.T])
    places = row_hashes([np.zeros(len(sample)), *columns[n_variables:]])
    enough = min(_MISSING_REPEATS, max(_MISSING_SHARE * len(sample), 1))
    return tied * _n_equal_pairs(places) >= enough and not _n_equal_pairs(row_hashes(columns))


def _n_equal_pairs(values: Array) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)
