"""The NumPy groupings and summaries that the blocks' kernels share, against pandas and NumPy."""

from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.udfs.shared.grouping import Groups, encode, mixed, order_by
from markuplake.udfs.stats import quantiles
from markuplake.udfs.stats.panels import Lag
from markuplake.udfs.stats.regression import Levels

CODES = st.sampled_from([0, 1, 2, 7, 2**31, 2**40])


@given(st.lists(st.tuples(CODES, CODES, CODES), max_size=40))
def test_rows_sort_stably_even_where_their_codes_overflow_one_number(rows):
    codes = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    np.testing.assert_array_equal(order_by(*codes), np.lexsort(codes[::-1]))


@given(st.lists(st.lists(st.sampled_from([None, "", "a", "B", "é", "件"])), min_size=1))
def test_codes_stand_for_their_values_and_follow_their_order(chunks):
    column = pa.chunked_array(chunks, pa.string())
    codes, names = encode(column)
    assert names.take(codes).to_pylist() == column.to_pylist()
    assert names.to_pylist() == sorted(set(column.to_pylist()), key=lambda n: (n is not None, n))


@given(st.lists(st.tuples(CODES, st.integers(-9, 9)), min_size=1))
def test_groups_of_unsorted_rows_agree_with_pandas(rows):
    code, value = np.array(rows).T
    groups = Groups(code)
    found = [groups.sum(value), groups.min(value), groups.max(value), value[groups.starts]]
    expected = pd.Series(value).groupby(code).agg(["sum", "min", "max", "first"])
    np.testing.assert_array_equal(found, expected.T)


@given(st.sets(st.tuples(st.integers(0, 3), st.integers(-3, 6))), st.integers(1, 12))
def test_a_lag_never_crosses_a_gap_or_reaches_another_thing(rows, periods):
    rows = sorted(rows)
    lag = Lag(*np.array(rows, dtype=np.int64).reshape(-1, 2).T, periods)
    found = [rows[row] if ok else None for row, ok in zip(lag.row, lag.found, strict=True)]
    assert found == [(a, t - periods) if (a, t - periods) in rows else None for a, t in rows]


@given(st.lists(st.integers(1, 9000), min_size=1, max_size=5), st.integers(0, 6), st.floats(0, 1))
def test_quantiles_over_blocks_are_exact(sizes, digits, level):
    rng = np.random.default_rng(sizes)
    blocks = [rng.normal(rng.normal(), 1, size).round(digits) for size in sizes]
    outline = reduce(add, map(quantiles.Outline.of, blocks))
    (bracket,) = outline.brackets([level])
    inside = reduce(add, (quantiles.inside(block, *bracket) for block in blocks))
    found = quantiles.quantile(inside, level * (outline.rows - 1))
    assert found == pytest.approx(np.quantile(np.concatenate(blocks), level), abs=1e-12)
    assert len(inside.values) <= 10 + outline.rows // 200


@pytest.mark.parametrize("count", [1, 1023, 1024, 50_000])
def test_levels_are_counted_exactly_when_few_and_roughly_when_many(count):
    keys = mixed(np.arange(3 * count) % count)
    levels = reduce(add, (Levels.of(part[None], 1024) for part in np.array_split(keys, 2)))
    assert levels.is_whole(0) == (count < 1024)
    # Three standard errors of an estimate from the 1,024 lowest keys.
    assert levels.count(0) == pytest.approx(count, rel=0 if count < 1024 else 3 / 32)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.int64()])
@pytest.mark.parametrize("chunks", [[], [[]]])
def test_an_empty_column_has_no_codes_and_keeps_its_type(kind, chunks):
    codes, values = encode(pa.chunked_array(chunks, kind))
    assert (len(codes), values) == (0, pa.array([], kind))
