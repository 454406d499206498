"""The pairs do not depend on the container, the types or the chunks that the rows come in."""

from datetime import timedelta, timezone
from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ckt_dask import AllPairs, make_pairs
from ckt_dask.rows.columns import as_frame, read_covariates
from tests import naive
from tests.pairs.cases import (
    arguments,
    assert_same_pairs,
    blocks_of,
    draw,
    expected_pairs,
    mode_for,
)

ROUGH = [0, 0, 1, 2, 2, 19, 20, 51, 70, 70]


def partitioned(frame, edges=ROUGH, change=lambda part, index: part):
    frame = pd.DataFrame(frame) if np.ndim(frame) == 2 else pd.Series(frame)
    parts = [change(frame.iloc[edges[i] : edges[i + 1]], i) for i in range(len(edges) - 1)]
    meta = dd.utils.clear_known_categories(parts[-1].iloc[:0])
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed([dask.delayed(p) for p in parts], meta=meta, verify_meta=False)


def rough_array(array):
    return da.from_array(array, (tuple(np.diff(ROUGH).tolist()), 1)[: array.ndim])


def unknown_sizes(array):
    doubled = da.from_array(np.repeat(array, 2, axis=0), 33)
    return doubled[da.arange(len(doubled), chunks=33) % 2 == 0]


CONTAINERS = {
    "lists": [np.ndarray.tolist] * 4,
    "odd index": [lambda a: pd.DataFrame(a, index=np.arange(70)[::-1] % 9)] * 4,
    "rough arrays": [rough_array] * 4,
    "unknown sizes": [unknown_sizes] * 4,
    "rough frames": [partitioned] * 4,
    "mixed": [partitioned, unknown_sizes, np.asarray, lambda a: da.from_array(a, 7)],
    "lazy y": [np.asfortranarray, lambda a: partitioned(a, [0, 33, 70]), rough_array, pd.Series],
}


@pytest.mark.parametrize("name", ["nearby", "all", "consecutive"])
@pytest.mark.parametrize("containers", CONTAINERS)
def test_containers_and_chunks(name, containers):
    data, mode = draw("2d missing weights groups"), mode_for(name, "2d")
    columns = (data.z, data.y, data.weight, data.group)
    Z, y, weight, group = (
        wrap(column) for wrap, column in zip(CONTAINERS[containers], columns, strict=True)
    )
    with blocks_of(25):
        assert_same_pairs(make_pairs(Z, y, mode, weight, group), expected_pairs(data, mode))


def whole_numbers(n=70):
    data = draw("tied", n)
    data.z *= 16
    data.y -= data.y.min()
    return data


@pytest.mark.parametrize(
    "dtype",
    [
        *("float32", "float16", "int8", "uint64", ">f8", "object"),
        *("Int64", "UInt8", "Float32", "int64[pyarrow]", "double[pyarrow]"),
    ],
)
def test_numbers_of_any_type(dtype):
    data = whole_numbers()
    if dtype[0] in "IUF" or "[" in dtype or dtype == "object":
        data.z[3], data.y[5, 0] = np.nan, np.nan
        Z, y = (pd.DataFrame(a).astype("Int64").astype(dtype) for a in (data.z, data.y))
    else:
        Z, y = data.z.astype(dtype), data.y.astype(dtype)
    assert_same_pairs(make_pairs(Z, y, AllPairs(3)), naive.all_pairs(data, 3))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pd.Categorical.from_codes(x.astype(int), list("zyxwvutsrqponmlkjihg"), True),
        lambda x: pd.to_datetime(x, unit="D", utc=True),
        lambda x: pd.to_datetime(x, unit="D").date,
        lambda x: pd.to_timedelta(x, unit="ms"),
        lambda x: [Decimal(value) for value in x],
        lambda x: x.astype(np.int64).astype(str),
        lambda x: pd.Categorical(x),
    ],
    ids=["ordered", "zoned", "dates", "durations", "decimals", "digits", "categorical numbers"],
)
def test_a_variable_of_any_ordered_type(convert):
    data = whole_numbers()
    y = pd.DataFrame({"a": convert(data.y[:, 0]), "b": data.y[:, 1]})
    assert_same_pairs(make_pairs(data.z, y, AllPairs(3)), naive.all_pairs(data, 3))


@pytest.mark.parametrize("dtype", ["bool", "boolean", "bool[pyarrow]", "object"])
def test_booleans_are_levels_in_z_and_ordered_in_y(dtype):
    data = draw("plain")
    data.y, data.level = 1.0 * (data.y > 0), np.arange(70) % 3 // 2 * 1.0
    flag, y = pd.Series(data.level > 0).astype(dtype), pd.DataFrame(data.y > 0).astype(dtype)
    if dtype != "bool":
        flag[4], y.iloc[6, 0] = pd.NA, pd.NA
        data.level[4], data.y[6, 0] = np.nan, np.nan
    Z = pd.DataFrame({"z": data.z[:, 0], "flag": flag})
    assert_same_pairs(make_pairs(Z, y, AllPairs(0.3)), naive.all_pairs(data, 0.3))


def test_masked_entries_are_missing():
    data = draw("missing")
    Z, y = (np.ma.array(np.nan_to_num(a, nan=0.5), mask=np.isnan(a)) for a in (data.z, data.y))
    expected = naive.all_pairs(data, 0.3)
    assert_same_pairs(make_pairs(Z, y, AllPairs(0.3)), expected)
    assert_same_pairs(make_pairs(rough_array(Z), rough_array(y), AllPairs(0.3)), expected)


def in_a_dateutil_zone(times):
    times = times.dt.tz_localize("UTC").dt.tz_convert("dateutil/Europe/Paris")
    try:
        times.tolist()
    except AttributeError:
        pytest.skip("pandas 2.3 cannot read the time zones of dateutil 4")
    return times


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.astype("datetime64[s]"),
        lambda t: t.astype("timestamp[us][pyarrow]"),
        lambda t: t.astype("timestamp[us][pyarrow]").astype("date32[pyarrow]"),
        lambda t: t.dt.date,
        lambda t: t.dt.to_period("D"),
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert("America/New_York"),
        in_a_dateutil_zone,
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert(timezone(timedelta(hours=5.5), "IST")),
        lambda t: t.dt.tz_localize("UTC").astype("timestamp[us, tz=Asia/Tokyo][pyarrow]"),
    ],
    ids=["s", "arrow", "date32", "objects", "periods", "zone", "dateutil", "offset", "arrow zone"],
)
def test_dates_of_any_type(convert):
    data = whole_numbers()
    data.z += 18_320
    data.z[7] = np.nan
    when = convert(pd.Series(data.z[:, 0].astype("datetime64[D]").astype("M8[us]"), name="when"))
    pairs = make_pairs(when, data.y, AllPairs(3))
    assert_same_pairs(pairs, naive.all_pairs(data, 3))
    frame = pairs.to_frame().compute()
    same = frame[data.z[frame["first"], 0] == data.z[frame["second"], 0]].iloc[0]
    given = when[same["first"]]
    given = given.to_timestamp() if isinstance(given, pd.Period) else pd.Timestamp(given)
    assert (same["when"], same["when"].utcoffset()) == (given, given.utcoffset())


def test_partitions_may_order_their_categories_and_columns_differently():
    data, mode = draw("levels missing"), AllPairs(0.3)
    Z = arguments(data)[0][0]

    def change(part, index):
        kinds = part["kind"].dropna().unique()[:: (-1) ** index]
        part = part.assign(kind=pd.Categorical(part["kind"], kinds))
        return part.iloc[:, :: (-1) ** index]

    pairs = make_pairs(partitioned(Z, change=change), data.y, mode)
    assert_same_pairs(pairs, expected_pairs(data, mode))


@pytest.mark.parametrize("grades", ["abcdefghijklmnopqrst", "tsrqponmlkjihgfedcba"])
def test_an_ordered_variable_whose_partitions_each_know_some_of_its_categories(grades):
    data = whole_numbers()
    data.y[:, 0] = data.y[:, 0] // 3
    grade = pd.Categorical.from_codes(data.y[:, 0].astype(int), list(grades), ordered=True)
    y = partitioned(
        pd.DataFrame({"grade": grade, "b": data.y[:, 1]}),
        change=lambda part, _: part.assign(grade=part["grade"].cat.remove_unused_categories()),
    )
    assert_same_pairs(make_pairs(data.z, y, AllPairs(3)), naive.all_pairs(data, 3))


def test_an_ordered_variable_whose_partitions_disagree_is_refused():
    def change(part, index):
        order = ["low", "high"][:: (-1) ** index]
        return part.assign(grade=pd.Categorical(part["grade"], order, ordered=True))

    y = pd.DataFrame({"grade": ["low", "high"] * 35, "b": np.arange(70.0)})
    with pytest.raises(ValueError, match=r"'grade'.*one order.*CategoricalDtype"):
        make_pairs(np.arange(70.0), partitioned(y, change=change))


@pytest.mark.parametrize(
    "convert",
    [
        lambda part, i: part.astype([float, int, "Int64", object][i % 4]),
        lambda part, i: part.astype(int).astype(str).astype(["category", object, "string"][i % 3]),
        lambda part, i: pd.to_datetime(part, unit="D").dt.as_unit(["s", "ns"][i % 2]),
        lambda part, i: pd.to_timedelta(part, unit="D").dt.as_unit(["s", "ns"][i % 2]),
        lambda part, i: pd.to_datetime(part, unit="D", utc=True),
        lambda part, i: part.astype(np.int64) + 2**60,
        lambda part, i: (part.astype(np.int64) + 2**60).astype(object),
    ],
    ids=["numbers", "text", "dates", "durations", "zoned", "large", "large objects"],
)
def test_groups_are_recognised_across_partitions(convert):
    data = draw("groups")
    groups = partitioned(data.group, change=convert)
    pairs = make_pairs(data.z, data.y, AllPairs(0.3), groups=groups)
    assert_same_pairs(pairs, naive.all_pairs(data, 0.3))


def test_the_input_is_left_as_it_was():
    data = draw("cyclic missing weights groups")
    columns = (data.z, data.y, data.weight, data.group)
    for column in columns:
        column.flags.writeable = False
    mode = mode_for("nearby", "")
    pairs = make_pairs(*columns[:2], mode, *columns[2:], cyclic={0: 1})
    assert_same_pairs(pairs, expected_pairs(draw("cyclic missing weights groups"), mode), (1,))


@pytest.mark.parametrize(("n_rows", "in_place"), [(100, False), (70_000, True)])
def test_only_a_large_array_is_read_in_place_and_it_stays_writable(n_rows, in_place):
    Z = np.zeros((n_rows, 2))
    read = read_covariates(as_frame(Z), [("a", "number"), ("b", "number")])
    assert np.shares_memory(read.values, Z) == in_place
    assert Z.flags.writeable
