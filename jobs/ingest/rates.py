"""Turns publishers' series into the table of exchange rates, and looks for jumps in any."""

import logging
from collections.abc import Collection, Iterator, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.countries import country_code
from ...schemas.currencies import EURO, Quote, quote_of, uses
from ...schemas.errors import InputError, listing
from ...schemas.inputs import EXCHANGE_RATES
from ...schemas.layouts import QUOTED, WORLD_BANK_SERIES
from ...schemas.source import Source
from ...schemas.table import Column, Table
from ...udfs.ingest.redenominations import in_euros, jumps
from ..shared.context import Context
from ..shared.frames import col, divide, from_rows, to_pandas
from ..shared.sample_flow import SampleFlow, Size

_KEY = "inputs.exchange_rates"
_EURO_AREA = (EURO, "EA", "EU", "EMU", "EUROZONE", "EURO AREA")
_USES = Table(
    "uses",
    "",
    (
        *(Column(name, "string", "") for name in ("series", "country")),
        *(Column(name, "int", "") for name in ("first_year", "last_year")),
        Column("units", "double", ""),
        Column("is_inverse", "boolean", ""),
    ),
)

log = logging.getLogger("markuplake")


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
    if "rate" in names and series["rate"] == WORLD_BANK_SERIES["rate"]:
        rates, converted = in_euros(to_pandas(frame))
        if converted:
            columns = EXCHANGE_RATES.without(
                *set(EXCHANGE_RATES.names) - set(frame.columns)
            ).columns
            columns += tuple(
                Column(n, "double", "") for n in names if n not in EXCHANGE_RATES.names
            )
            frame = from_rows(context.spark, Table("", "", columns), rates.to_dict("records"))
            flow.note("exchange_rates", "convert former currencies to euros", "; ".join(converted))
            log.info("exchange_rates: %s", "; ".join(converted))
    if source.home_country:
        home = country_code(source.home_country)
        frame = _against_home(frame, home, ["year"])
        notes.append(f"rate turned into the currency of {home} per unit of each other's")
    before, after = flow.size("exchange_rates"), Size(frame.count())
    flow.record(
        "exchange_rates", "put series side by side", before, after, "; ".join(notes) or None
    )
    return frame


def by_country(cells: DataFrame, source: Source, flow: SampleFlow, context: Context) -> DataFrame:
    """From a row for each currency and time, one for each country that then had the currency."""
    layout = str(source.layout)
    named = sorted(row[0] for row in cells.select("series").distinct().collect())
    quotes = {name: quote for name in named if (quote := quote_of(name, layout))}
    _require_one_each(quotes, named)
    times = [name for name in ("year", "month", "date") if name in cells.columns]
    if {quote.frequency for quote in quotes.values()} <= {"yearly", "A"}:
        times = ["year"]  # although each stands at a day of its year

    # The publisher's own currency is worth one of itself.
    base = QUOTED[layout]
    cells = cells.where(F.col("rate") > 0).select("series", *times, "rate")
    cells = cells.union(cells.select(F.lit(base), *times, F.lit(1.0)).distinct())
    series = {quote.currency: (name, quote.is_inverse) for name, quote in quotes.items()}
    series[base] = (base, False)
    rows = [
        {**vars(use), "series": series[use.currency][0], "is_inverse": series[use.currency][1]}
        for use in uses(series)
    ]
    home = country_code(str(source.home_country))
    home = EURO if str(source.home_country).upper() in _EURO_AREA else home
    if home == EURO and EURO in series:
        own = {"series": series[EURO][0], "is_inverse": series[EURO][1], "units": 1}
        rows.append({**own, "country": EURO, "first_year": 0, "last_year": 9999})
    frame = cells.join(F.broadcast(from_rows(context.spark, _USES, rows)), "series")
    frame = frame.where(F.col("year").between(F.col("first_year"), F.col("last_year")))
    per_base = F.when(F.col("is_inverse"), divide(F.lit(1.0), "rate")).otherwise(F.col("rate"))
    frame = frame.select("country", "year", divide(per_base, "units").alias("rate"), *times[1:])
    frame = _against_home(frame, home, times).where(F.col("country") != EURO).dropna(subset="rate")
    frame = context.materialise(frame)

    former = (f"{r['country']} ({r['series']})" for r in rows if r["units"] != 1)
    notes = [f"rate turned into the currency of {home} per unit of each other's"]
    notes += [f"converted to today's currency: {text}" for text in [listing(former, 30)] if text]
    before, after = flow.size("exchange_rates"), Size(frame.count())
    flow.record("exchange_rates", "give each country its currency", before, after, "; ".join(notes))
    log.info("exchange_rates: %s", "; ".join(notes))
    return frame


def _require_one_each(quotes: dict[str, Quote], named: Collection[str]) -> None:
    if others := [name for name in named if name not in quotes]:
        raise InputError(
            f"{_KEY}: {listing(others)} is no nominal rate against the euro. Drop it by where."
        )
    currencies = [quote.currency for quote in quotes.values()]
    frequencies = {quote.frequency for quote in quotes.values()}
    if len(frequencies) > 1 or len(set(currencies)) < len(currencies):
        raise InputError(
            f"{_KEY} needs one series for each currency, all of one frequency, but has "
            f"{listing(named, most=30)}. Keep the daily, the monthly or the yearly ones."
        )


def _against_home(frame: DataFrame, home: str, times: Sequence[str]) -> DataFrame:
    """Home currency per unit of the publisher's, over each other currency per unit of that."""
    own = frame.where((F.col("country") == home) & F.col("rate").isNotNull())
    own = own.select(*(F.col(n).alias(f"home {n}") for n in (*times, "rate")))
    if own.isEmpty():
        raise InputError(
            f"{_KEY}: the files have no rate for {home}. Add its series, or correct home_country."
        )
    joined = frame.join(own, [F.col(n).eqNullSafe(col(f"home {n}")) for n in times], "left")
    rate = divide(col("home rate"), F.col("rate"))
    return joined.withColumn("rate", rate).select(*map(col, frame.columns))


def name_jumps(rates: DataFrame, flow: SampleFlow) -> None:
    """Warns of what looks like a redenomination. Only the user can say whether it is one."""
    if "rate" not in rates.columns:
        return
    wanted = ("country", "year", "month", "date", "rate", "cpi")
    if found := list(jumps(to_pandas(rates.select(*(n for n in wanted if n in rates.columns))))):
        note = f"the rate jumps as in a redenomination for {listing(found, most=20)}"
        flow.note("exchange_rates", "look for redenominations", note)
        log.warning(
            "exchange_rates: %s. Unless the move is real, put the earlier rates into the later "
            "currency, which %s.derive can do.",
            *(note, _KEY),
        )
