"""Cells as labels: the levels of a covariate, ids, and ordered categories."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ckt_dask.files import limits
from ckt_dask.files.options import format_option
from ckt_dask.files.values.codes import without_codes
from ckt_dask.files.values.inference import MANY_LEVELS, is_mostly
from ckt_dask.files.values.numbers import NumberParser
from ckt_dask.files.values.problems import categorical_hint, refuse
from ckt_dask.files.values.spec import ColumnSpec, Role
from ckt_dask.files.values.stored import as_text, decoded
from ckt_dask.files.values.tokens import cast_if_plain, normalize_labels, null_where
from ckt_dask.rows.non_answers import Labels


def with_labels(codes: pa.Array, labels: Labels, missing: Sequence[str]) -> tuple[pa.Array, Labels]:
    """Return ordered categories if each code has a label, and else the codes, with their labels.

    A code is dropped if `missing` has it or its label. No two codes get the same label.
    """
    order = sorted(labels)
    plain = normalize_labels(pa.array([labels[code] for code in order], pa.string()), (), True)
    words = [word or f"{code:.15g}" for code, word in zip(order, plain.to_pylist(), strict=True)]
    counts, dropped = Counter(words), {word.lower() for word in missing}
    left = without_codes(pa.array(order, pa.float64()), missing).to_pylist()
    kept = {}
    for code, word in zip(left, words, strict=True):
        name = word if counts[word] == 1 or code is None else f"{word} ({code:.15g})"
        if code is not None and not dropped & {word.lower(), name.lower()}:
            kept[code] = name
    numbers = codes.cast(pa.float64())
    places = pc.index_in(numbers, pa.array(list(kept), pa.float64()))
    has_label = pc.is_in(numbers, pa.array(order, pa.float64()))
    if not pc.all(pc.or_(has_label, codes.is_null())).as_py():
        return null_where(pc.and_(has_label, places.is_null()), codes), kept
    names = pa.array(list(kept.values()), pa.string())
    return pa.DictionaryArray.from_arrays(places, names, ordered=True), kept


def declared_order(column: ColumnSpec, categories: pa.Array) -> tuple[str, ...]:
    """Return a file's ordered categories as labels, or none if they are just rising numbers."""
    labels = normalize_labels(as_text(decoded(categories)), column.missing, column.has_nulls)
    labels = labels.drop_null().unique()
    numbers = cast_if_plain(labels, pa.float64())
    rising = numbers is not None and numbers.equals(numbers.sort())
    return () if rising else tuple(labels.to_pylist())


def as_ordered(column: ColumnSpec, cells: pa.Array) -> pd.Series:
    labels = normalize_labels(cells, column.missing, column.has_nulls)
    codes = pc.index_in(labels, pa.array(column.categories, pa.string()))
    if codes.null_count > labels.null_count:
        refuse(
            pc.and_(codes.is_null(), labels.is_valid()),
            labels,
            lambda _: (
                f"has no place in the order of the categories, {list(column.categories[:20])}. "
                "Save every file with the same ordered categories."
            ),
        )
    ordered = pd.Categorical.from_codes(codes.fill_null(-1).to_numpy(), column.categories, True)
    return pd.Series(ordered)


def as_labels(column: ColumnSpec, cells: pa.Array) -> pa.Array:
    encoded = cells.dictionary_encode()
    levels = normalize_labels(encoded.dictionary, column.missing, column.has_nulls)
    labels = levels.take(encoded.indices)
    if column.role is Role.ANY:
        _check_not_numbers(column, labels, levels.drop_null())
    return labels


def _check_not_numbers(column: ColumnSpec, labels: pa.Array, levels: pa.Array) -> None:
    """Catch a column of numbers whose first rows happen to hold only words."""
    levels = levels[: limits.SAMPLE_ROWS]
    if len(levels) >= MANY_LEVELS and is_mostly(
        levels, parsed := NumberParser(levels).parse(".", "")
    ):
        number = levels.filter(parsed.is_valid())[0].as_py()
        refuse(
            pc.equal(labels, number),
            labels,
            lambda _: (
                "is a number, but the column begins with words. If those stand for numbers, give "
                "them with --recode. If they mean that a value is missing, name them, as in "
                f"{format_option('missing', 'pending')}." + categorical_hint(column)
            ),
        )
