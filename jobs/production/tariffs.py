"""Output and input tariffs by industry and year (appendix C)."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.inputs import INPUT_OUTPUT, TARIFFS
from ...schemas.jobs.production import TARIFFS as NAMES
from ..shared.frames import number, prepare

KEYS = ["industry", "year"]


def industry_tariffs(tariffs: DataFrame, input_output: DataFrame | None) -> DataFrame | None:
    """One row an industry and year; several, as for partner countries, are averaged."""
    tariffs = prepare(tariffs, TARIFFS)
    names = [name for name in NAMES if name in tariffs.columns]
    if not names:
        return None
    given = tariffs.groupBy(*KEYS).agg(*(F.avg(number(name)).alias(name) for name in names))
    if input_output is None or "output_tariff" not in names:
        return given
    both = given.join(_through_suppliers(given, input_output), KEYS, "full")
    known = F.coalesce(*(name for name in ("input_tariff", "derived") if name in both.columns))
    return both.select(*KEYS, "output_tariff", known.alias("input_tariff"))


def _through_suppliers(tariffs: DataFrame, input_output: DataFrame) -> DataFrame:
    """The share-weighted sum of suppliers' output tariffs.

    A supplier that never has a tariff, such as a service, counts as zero. One that lacks it in only
    some years leaves those years unknown, because a zero would look like a tariff cut.
    """
    links = prepare(input_output, INPUT_OUTPUT, ["share"]).where(number("share") != 0)
    taxed = tariffs.where(F.col("output_tariff").isNotNull()).select(
        F.col("industry").alias("supplying_industry"), "year", "output_tariff"
    )
    links = links.select(*INPUT_OUTPUT.names)
    suppliers = (
        links.join(taxed, "supplying_industry", "left_semi").groupBy("using_industry").count()
    )
    sums = (
        links.join(taxed, "supplying_industry")
        .groupBy("using_industry", "year")
        .agg(F.sum(F.col("share") * F.col("output_tariff")).alias("total"), F.count("*").alias("n"))
    )
    return sums.join(suppliers, "using_industry").select(
        F.col("using_industry").alias("industry"),
        "year",
        F.when(F.col("n") == F.col("count"), F.col("total")).alias("derived"),
    )
