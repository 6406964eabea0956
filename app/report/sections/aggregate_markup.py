"""What opens `production`: the aggregate markup, its percentiles, parts and concentration."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared import aggregate_markup as aggregate
from markuplake.jobs.shared.aggregate_markup import CONTINUING, TOP, in_cells
from markuplake.jobs.shared.context import Context
from markuplake.jobs.shared.frames import divide, to_pandas
from markuplake.report import charts, words
from markuplake.report.content import Figure, Grid
from markuplake.report.disclosure import Released, Rules, percentile
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.udfs.stats.intervals import critical_value

_MEAN, _LOW, _HIGH = "Sales-weighted", "95% low", "95% high"
_PERCENTILES = {"90th percentile": 0.9, "Median": 0.5, "10th percentile": 0.1}
_PARTS = ("Change", "Within firms", "Reallocation", "Net entry")
_OF_PARTS = (
    "Within firms: markups that changed, at last year's shares of sales. Reallocation: sales that "
    "moved between continuing firms. Net entry: firms that came and went."
)


@dataclass(frozen=True)
class AggregateMarkup:
    """Of the rows whose status is ok. Every table has only what passed the rules."""

    cells: pd.DataFrame
    """By sector and year."""
    withheld: int
    changes: pd.DataFrame
    """By sector, from its first year shown to its last."""
    yearly_parts: Released
    sector_parts: Released

    @classmethod
    def of(cls, source: Source, markups: DataFrame) -> "AggregateMarkup":
        rows = in_cells(markups.withColumn("own_sector", F.col("sector")))
        revenue, markup = F.col("revenue"), F.col("markup")
        firms = rows.groupBy("sector", "year", "firm_id").agg(
            F.sum(revenue).alias("revenue"),
            divide(F.sum(revenue * markup), F.sum(revenue)).alias("markup"),
            F.sum(divide(revenue, markup)).alias("cost"),
        )
        context = Context.of(markups.sparkSession)
        firms = context.materialise(aggregate.with_rank(firms, ["sector"]))
        found = source.release(
            firms.withColumn("value", revenue), ["sector", "year"], _measures(source.rules)
        )
        cells = _with_bands(found.cells, rows, source)
        parts = aggregate.contributions(firms, ["sector"]).withColumn("value", revenue)
        parts = context.materialise(parts)
        return cls(
            cells,
            found.withheld,
            _changes(cells, rows, source),
            _parts(parts.where(F.col("sector") == POOLED), "year", source),
            _parts(parts, "sector", source),
        )

    def certainty(self) -> str:
        """Of the last year's level."""
        whole = self.cells[self.cells["sector"] == POOLED]
        if whole.empty:
            return ""
        last = whole.iloc[-1]
        if pd.isna(last[_LOW]):
            return "It has no interval."
        return (
            f"Weighted by sales, it is {last[_MEAN]:.2f} in {last['year']} (95% interval "
            f"{last[_LOW]:.2f} to {last[_HIGH]:.2f})."
        )

    def findings(self) -> Iterator[str]:
        if POOLED not in self.changes.index:
            return
        row = self.changes.loc[POOLED]
        low, high = row[f"Change, {_LOW}"], row[f"Change, {_HIGH}"]
        interval = "" if pd.isna(low) else f" (95% interval {low:+.1f}% to {high:+.1f}%)"
        yield (
            f"The sales-weighted markup went from {row['First']:.2f} in {row['From']} to "
            f"{row['Last']:.2f} in {row['To']}, a change of {row['Change, %']:+.1f}%{interval}."
        )
        for parts in self.sector_parts.cells.query("sector == @POOLED").to_dict("records"):
            within, moved, entry = (f"{100 * parts[name]:+.1f}" for name in _PARTS[1:])
            yield (
                f"In points of markup, {within} came from changes within firms, {moved} from sales "
                f"moving between firms, and {entry} from entry and exit."
            )

    def blocks(self) -> Iterator[Grid | Figure]:
        whole = self.cells[self.cells["sector"] == POOLED]

        def over_time(title: str, label: str, names: list[str], note: str) -> Figure:
            known = {name: whole[["year", name]].dropna() for name in names}
            series = {n: list(own.itertuples(index=False)) for n, own in known.items() if len(own)}
            band = {_MEAN: list(whole[["year", _LOW, _HIGH]].itertuples(index=False))}
            svg = charts.lines(series, "Year", label, bands=band)
            return Figure(title, svg, note, 0 if svg else self.withheld)

        has_band = whole[_LOW].notna().any()
        band = "The band is the bootstrap's, at 95%." if has_band else "There is no bootstrap band."
        yield over_time("The aggregate markup", "Markup", [_MEAN, "Cost-weighted"], band)
        yield over_time("Percentiles", "Markup", list(_PERCENTILES), "Across firms, unweighted.")
        yield self._cumulative()
        yield over_time(
            "Concentration",
            "Percent",
            ["Top 10, %"],
            "The ten largest firms' share of these firms' sales. The tables also give the HHI.",
        )
        changes = self.changes.rename_axis("Sector").reset_index()
        note = (
            "The sales-weighted markup in the first and last year shown, and the last year's HHI."
        )
        title = "Markups by sector, first and last"
        yield Grid("production_changes", title, changes, note).worded(Sector=words.group)
        title = "Where the change came from, over all years"
        yield _grid("production_parts", title, self.sector_parts, _OF_PARTS)
        title = "Where the change came from, year by year"
        yield _grid("production_yearly_parts", title, self.yearly_parts, _OF_PARTS, folded=True)
        cells = Released(self.cells.drop(columns="rows"), self.withheld, pd.DataFrame())
        note = "The HHI runs from 0 to 10,000. A measure that would rest on too few firms is blank."
        yield _grid("production_years", "Markups by sector and year", cells, note, folded=True)

    def _cumulative(self) -> Figure:
        found = self.yearly_parts
        steps = found.cells.set_index("year")[list(_PARTS)]
        start = int(steps.index.min()) - 1 if len(steps) else 0
        # A running sum cannot pass a year that is missing or withheld.
        years = list(takewhile(steps.index.__contains__, range(start + 1, start + 1 + len(steps))))
        sums = 100 * steps.loc[years].cumsum()
        series = {name: [(start, 0.0), *sums[name].items()] for name in _PARTS if years}
        svg = charts.lines(series, "Year", "Points of markup")
        note = (
            "Cumulative change in the sales-weighted markup, after De Loecker, Eeckhout and Unger."
        )
        return Figure("Where the change came from", svg, note, found.withheld)


def _measures(rules: Rules) -> dict[str, Column]:
    revenue, markup, shares = F.col("revenue"), F.col("markup"), aggregate.concentration()
    dominant = F.sum(F.when(F.col("rank") <= rules.dominant_firms, revenue)) / F.sum(revenue)
    # The ten, and the rest, are each a cell.
    may_show_top = (
        F.lit(rules.min_firms <= TOP)
        & (F.count("*") >= TOP + rules.min_firms)
        & (dominant <= rules.dominant_share * shares["top_10_share"])
    )
    return {
        _MEAN: divide(F.sum(revenue * markup), F.sum(revenue)),
        "Cost-weighted": divide(F.sum(revenue), F.sum("cost")),
        **{name: percentile(markup, p, rules) for name, p in _PERCENTILES.items()},
        "HHI": F.round(shares["hhi"]),
        "Top 10, %": F.when(may_show_top, 100 * shares["top_10_share"]),
    }


def _with_bands(cells: pd.DataFrame, rows: DataFrame, source: Source) -> pd.DataFrame:
    cells, aggregates = cells.copy(), source.table("production_aggregates")
    margin = pd.Series(np.nan, cells.index)
    if "sales_weighted_low" in aggregates.columns and len(cells):
        found = to_pandas(aggregate.margins(rows, aggregates))
        margin = cells.merge(found, "left", ["sector", "year"])["sales_weighted"].astype(float)
    at = cells.columns.get_loc(_MEAN)
    cells.insert(at + 1, _LOW, cells[_MEAN] * np.exp(-margin))
    cells.insert(at + 2, _HIGH, cells[_MEAN] * np.exp(margin))
    return cells


def _changes(cells: pd.DataFrame, rows: DataFrame, source: Source) -> pd.DataFrame:
    first, last = (
        cells.drop_duplicates("sector", keep=end).set_index("sector") for end in ("first", "last")
    )
    several = first["year"] < last["year"]
    first, last = first[several], last[several]
    change = np.log(last[_MEAN] / first[_MEAN]).astype(float)
    margin = _margins_of_change(first["year"], last["year"], rows, source).reindex(first.index)
    percent = {"%": change, _LOW: change - margin, _HIGH: change + margin}
    table = pd.DataFrame(
        {
            "From": first["year"].astype(str),
            "To": last["year"].astype(str),
            "First": first[_MEAN],
            "Last": last[_MEAN],
            **{
                f"Change, {name}": (100 * np.expm1(logs)).round(1) for name, logs in percent.items()
            },
            "HHI": last["HHI"].astype("Int64"),
        }
    )
    return table.sort_index(key=lambda sector: sector != POOLED, kind="stable")


def _margins_of_change(
    first: pd.Series, last: pd.Series, rows: DataFrame, source: Source
) -> pd.Series:
    """By sector, the half-width in logs of the change's interval, as in `aggregate.margins`."""
    if "production_replications" not in source.lake.names or first.empty:
        return pd.Series(dtype=float)
    spans = [(sector, int(first[sector]), int(last[sector])) for sector in first.index]
    ends = rows.sparkSession.createDataFrame(spans, "sector string, first int, year int")
    weight = F.sum(F.col("revenue") * F.col("markup")).alias("weight")
    parts = rows.join(ends, ["sector", "year"]).groupBy("sector", "first", "year", "own_sector")
    draws = source.table("production_replications").select(
        F.col("sector").alias("own_sector"),
        "replication",
        "year",
        F.log("sales_weighted").alias("log"),
    )
    before = draws.withColumnsRenamed({"year": "first", "log": "log_before"})
    spreads = (
        parts.agg(weight)
        .join(draws, ["own_sector", "year"], "left")
        .join(before, ["own_sector", "first", "replication"], "left")
        .groupBy("sector", "own_sector", "weight")
        .agg(F.stddev(F.col("log") - F.col("log_before")).alias("error"), F.count("log").alias("n"))
    )
    error = aggregate.in_squares(F.col("error"), F.col("weight"))
    found = spreads.groupBy("sector").agg(error, F.max("n")).collect()
    return pd.Series(
        {sector: own * critical_value(n - 1) for sector, own, n in found if own is not None},
        dtype=float,
    )


def _parts(contributions: DataFrame, key: str, source: Source) -> Released:
    """Shown only where continuing firms, and any that came and went, each pass the rules."""
    within, between, cross, entry, exit = (F.coalesce(p, F.lit(0.0)) for p in aggregate.PARTS)
    sums = (within + between + cross + entry + exit, within, between + cross, entry + exit)
    kind = F.when(F.col(CONTINUING[0]).isNull(), "came or went").otherwise("continuing")
    rows = contributions.withColumn("kind", F.explode(F.array(F.lit(POOLED), kind)))
    found = source.release(rows, [key, "kind"], dict(zip(_PARTS, map(F.sum, sums), strict=True)))
    whole, own = (found.cells[(found.cells["kind"] == POOLED) == each] for each in (True, False))
    is_complete = whole["rows"].eq(whole[key].map(own.groupby(key)["rows"].sum())).fillna(False)
    return Released(whole[is_complete][[key, *_PARTS]], found.withheld, found.checks)


def _grid(name: str, title: str, found: Released, note: str, folded: bool = False) -> Grid:
    cells = found.cells
    if "sector" in cells:
        cells = cells.sort_values("sector", key=lambda sector: sector != POOLED, kind="stable")
    cells = cells.rename(columns=words.capitalised)
    return Grid(name, title, cells, note, found.withheld, folded).worded(Sector=words.group)
