"""Turns the World Bank's series, one row an indicator, into the table of exchange rates."""

from collections.abc import Collection, Iterator

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.countries import country_code
from ...schemas.errors import InputError
from ...schemas.inputs import EXCHANGE_RATES
from ...schemas.layouts import WORLD_BANK_SERIES
from ...schemas.source import Source
from ..shared.context import Context
from ..shared.frames import col, divide
from ..shared.sample_flow import SampleFlow, Size

_KEY = "inputs.exchange_rates"


def series_problems(seen: Collection[str], source: Source, needs: Collection[str]) -> Iterator[str]:
    """What is wrong, given the codes of all the indicators in the files."""
    series = {**WORLD_BANK_SERIES, **source.series}
    wanted = [*needs, *source.series, *(["rate"] if source.home_country else [])]
    for name in dict.fromkeys(wanted):
        if name in series and series[name] not in seen:
            yield (
                f"{_KEY}: no file has values of the indicator {series[name]}, which fills {name}. "
                f"Add its file to path, or name another indicator under series.{name}."
            )
    if series["rate"] in seen and not source.home_country and "rate" not in source.series:
        yield (
            f"{_KEY}: the World Bank quotes local currency per US dollar, but rate is the "
            "exporter's currency per unit of the destination's. Set home_country to the exporting "
            f"country, or keep the published rates with series: {{rate: {series['rate']}}}."
        )


def side_by_side(
    cells: DataFrame, source: Source, needs: Collection[str], flow: SampleFlow, context: Context
) -> DataFrame:
    """One row for each country and year, with a column for each series that the files have."""
    series = {**WORLD_BANK_SERIES, **source.series}
    seen = {row[0] for row in cells.select("series").distinct().collect()}
    if problem := next(series_problems(seen, source, needs), None):
        raise InputError(problem)
    names = [name for name, code in series.items() if code in seen]
    differs = [F.when(F.min(col(name)) != F.max(col(name)), series[name]) for name in names]
    frame = cells.groupBy(*EXCHANGE_RATES.keys).agg(
        *(F.max(col(name)).alias(name) for name in names),
        F.coalesce(*differs, F.lit(None)).alias("in conflict"),
    )
    frame = context.materialise(frame)
    for row in frame.where(col("in conflict").isNotNull()).orderBy(*EXCHANGE_RATES.keys).head(1):
        raise InputError(
            f"exchange_rates must have one row for each country and year, but country "
            f"{row['country']}, year {row['year']} has different values of {row['in conflict']}. "
            "Keep one download of each indicator."
        )
    frame = frame.drop("in conflict")
    notes = []
    # The World Bank's codes of percentages end in .ZS.
    if "import_share" in names and series["import_share"].endswith(".ZS"):
        frame = frame.withColumn("import_share", F.col("import_share") / 100)
        notes.append("import_share turned from per cent into a share")
    if source.home_country:
        home = country_code(source.home_country)
        frame = _against_home(frame, home)
        notes.append(f"rate turned into the currency of {home} per unit of each other's")
    before, after = flow.size("exchange_rates"), Size(frame.count())
    flow.record(
        "exchange_rates", "put series side by side", before, after, "; ".join(notes) or None
    )
    return frame


def _against_home(frame: DataFrame, home: str) -> DataFrame:
    """Home currency per dollar, over each other currency per dollar."""
    own = frame.where((F.col("country") == home) & F.col("rate").isNotNull())
    own = own.select("year", F.col("rate").alias("home rate"))
    if own.isEmpty():
        raise InputError(f"{_KEY}: the files have no rate for {home}. Correct home_country.")
    rate = divide(col("home rate"), F.col("rate"))
    return frame.join(own, "year", "left").withColumn("rate", rate).select(*map(col, frame.columns))
