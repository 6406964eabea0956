import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from markuplake import nested_ces, pricing_to_market
from markuplake.jobs.shared import blocks
from markuplake.jobs.shared.context import Context
from markuplake.schemas.errors import InputError, LimitError
from markuplake.simulate.nested_ces import Market, sales
from markuplake.udfs.shared.blocks import ROWS, Block, Keyed, pack, unpack
from tests.lakes import assert_same_rows
from tests.pricing_to_market.panels import random_trade


@pytest.mark.jvm
@pytest.mark.parametrize("count", [2, 31, 1000])
def test_each_bucket_has_a_partition_to_itself(spark, context, count):
    labels = spark.createDataFrame(
        [(int(n),) for n in context.executors.labels(count)], "label int"
    )
    assert [row[0] for row in labels.selectExpr(f"pmod(hash(label), {count})").collect()] == [
        *range(count)
    ]


@pytest.fixture
def keyed(spark):
    return spark.range(0, 1000, 1, 3).withColumn("key", F.expr("string(nullif(id % 37, 0))"))


@pytest.mark.both
def test_a_shuffle_keeps_every_row_and_every_group_whole(spark, context, keyed, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 200)
    limit = "spark.sql.execution.arrow.maxBytesPerBatch"
    before = spark.conf.get(limit, None)

    def build(table):
        return Block({ROWS: table}, [(key, 1) for key in set(table["key"].to_pylist())])

    kept = context.group(keyed, ["key"]).cache(build, ROWS)
    assert kept.reduce(lambda _: {"blocks": 1}) == {"blocks": 5}
    assert list(kept.sums.values()) == [1] * 37
    assert kept.together().reduce(lambda table: {table.num_rows: 1}) == {1000: 1}
    assert_same_rows(kept.map(lambda table: table, "id bigint, key string"), keyed)
    assert spark.conf.get(limit, None) == before


@pytest.mark.both
def test_groups_can_run_separately_on_pandas(context, keyed):
    def summary(rows):
        return pd.DataFrame({"n": [float(len(rows))], "key": rows["key"].unique(), "x": np.nan})

    groups = context.group(keyed, ["key"], separately=37).as_pandas()
    expected = keyed.groupBy("key").agg(
        F.count("*").alias("n"), F.lit(None).cast("string").alias("x")
    )
    assert_same_rows(groups.map(summary, "key string, n bigint, x string"), expected)


@pytest.mark.parametrize("by", [[], ["key"]])
def test_no_kernel_is_called_without_rows(context, keyed, by):
    nothing = context.group(keyed.where("id < 0"), by)
    assert nothing.reduce(lambda _: 1 / 0) == nothing.together().reduce(lambda _: 1 / 0) == {}
    assert nothing.map(lambda _: 1 / 0, "x int").collect() == []


@pytest.mark.both
@pytest.mark.parametrize("by", [[], ["key"]])
def test_a_users_error_in_a_block_reaches_the_user_as_it_is(context, keyed, by):
    def refuse(table):
        raise InputError("Not this.")

    with pytest.raises(InputError, match=r"^Not this\.$"):
        context.group(keyed, by).reduce(refuse)


def test_a_group_too_large_for_a_task_is_refused(monkeypatch):
    monkeypatch.setattr("markuplake.udfs.shared.blocks.MAX_GROUP_ROWS", 5)
    table = pa.table({"key": [1] * 3})
    packed = pack([Keyed(table, table["key"].to_numpy())] * 2, np.arange(2), compress=True)
    with pytest.raises(LimitError, match="One firm has more than 5 rows"):
        list(unpack(packed, "One firm"))


def _exports(spark):
    customs, rates = random_trade(0, firms=6)
    # Some blocks get no rows, and some only rows that are dropped.
    junk = customs.head(9).assign(firm_id=list("abcdefghi"), value=-1.0)
    customs = pd.concat([customs, junk]).assign(rauch=lambda rows: rows["product"].str[-1])
    # With blocks of 25 rows the other firms are spread over several, and this one is not.
    customs = pd.concat([customs, customs.head(8).assign(firm_id="small")])
    frames = map(spark.createDataFrame, (customs, rates))
    return pricing_to_market(*frames, comparisons=False, cluster="firm", splits=["unit"])


def _sales(spark):
    rows = sales(Market(firms=12, quarters=4, mean_products=2))
    junk = rows.head(9).assign(firm_id=list("abcdefghi"), value=0.0)
    given = {"sigma_product": 6.9, "delta": 0.16}
    return nested_ces(spark.createDataFrame(pd.concat([rows, junk])), **given)


def _tables(result):
    """Computed now, under the settings that are in force."""
    frames = [frame.drop("diagnostics", "units") for frame in vars(result).values()]
    return [frame.sparkSession.createDataFrame(frame.collect(), frame.schema) for frame in frames]


def _assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert_same_rows(one, other, 1e-8, near_zero=1e-11)


@pytest.mark.parametrize(("job", "rows"), [(_exports, 25), (_sales, 10)])
def test_neither_the_number_of_blocks_nor_arrows_text_type_changes_a_table(
    spark, monkeypatch, job, rows
):
    few = _tables(job(spark))
    monkeypatch.setattr(blocks, "BLOCK_ROWS", rows)
    large_text = "spark.sql.execution.arrow.useLargeVarTypes"
    spark.conf.set(large_text, spark.version >= "4")
    try:
        _assert_same(_tables(job(spark)), few)
    finally:
        spark.conf.unset(large_text)


def test_records_too_many_for_a_task_are_summed_first(spark, monkeypatch):
    rows = sales(Market(firms=12, quarters=4, mean_products=2)).assign(buyers=2.0, brand="b")
    parts = [rows.assign(value=rows.value * k, quantity=rows.quantity * k) for k in (3, 2, -1, -3)]
    junk = [rows.head(3).assign(value=value) for value in (0.0, np.inf, np.nan, -1.0, -2.0)]
    records = spark.createDataFrame(pd.concat(parts + junk))
    given = {"sigma_product": 6.9, "delta": 0.16}
    expected = _tables(nested_ces(records, **given))
    group, tried = Context.group, []

    def refusing_once(context, frame, *arguments, **more):
        tried.append(frame.count())
        if len(tried) == 1:
            raise LimitError("Too many.")
        return group(context, frame, *arguments, **more)

    monkeypatch.setattr(Context, "group", refusing_once)
    _assert_same(_tables(nested_ces(records, **given)), expected)
    assert tried[1] < 0.6 * tried[0]
