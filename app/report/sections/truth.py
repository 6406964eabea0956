"""How near each method comes, where the data are simulated and the truth is known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import number, positive
from markuplake.lake.columns import divide
from markuplake.report import charts, words
from markuplake.report.content import Figure, Grid, Label, Section
from markuplake.report.disclosure import Released, percentile
from markuplake.report.source import Source
from markuplake.report.styles import TRUTH
from markuplake.schemas.inputs import FIRM_ACCOUNTS

Parameters = Mapping[tuple[str, str, str], float]
"""True values by model, sample and term."""

COLUMN = "true_markup"
LABEL = Label(TRUTH, "Truth")
_ESTIMATED, _TRUE, _ERROR, _RANKS = "Estimated", "True", "Error, %", "Rank correlation"
_HOLDS = "Holds the truth"
_NOTE = (
    "Means are cost-weighted, and the truth is that of the same firms and years. A firm's error is "
    "the median, without its sign. The correlation is Spearman's, with the true markups."
)


@dataclass(frozen=True)
class Truth:
    """The methods' markups beside the column `true_markup` of the accounts."""

    source: Source
    rows: DataFrame
    scores: Released
    """By method, on its own firm-years and on those that are `common` to all methods."""

    @classmethod
    def of(cls, source: Source, markups: DataFrame) -> "Truth | None":
        name = FIRM_ACCOUNTS.name
        if name not in source.lake.names or COLUMN not in source.table(name).columns:
            return None
        known = source.table(name).select("firm_id", "year", number(COLUMN).alias("truth"))
        rows = markups.join(known.where(positive(F.col("truth"))), ["firm_id", "year"])
        methods = F.count("*").over(Window.partitionBy("firm_id", "year"))
        common = rows.withColumn("common", methods == rows.select("method").distinct().count())
        both = common.where("common").unionByName(rows.withColumn("common", F.lit(False)))
        ranked = both.withColumns({f"{name}_rank": _rank(name) for name in ("markup", "truth")})
        estimated, true = _mean("markup"), _mean("truth")
        gap = 100 * F.abs(divide("markup", "truth") - 1)
        spreads = F.stddev("markup_rank") * F.stddev("truth_rank")
        measures = {
            _ESTIMATED: estimated,
            _TRUE: true,
            _ERROR: 100 * (divide(estimated, true) - 1),
            "A firm's error, %": percentile(gap, 0.5, source.rules),
            _RANKS: divide(F.covar_samp("markup_rank", "truth_rank"), spreads),
        }
        return cls(source, rows, source.release(ranked, ["common", "method"], measures))

    def verdicts(self) -> dict[str, str]:
        own = self.scores.cells[~self.scores.cells["common"]]
        return {
            row["method"]: f"The truth is {row[_TRUE]:.2f}, so the error is {row[_ERROR]:+.1f}%."
            + ("" if pd.isna(row[_RANKS]) else f" Ranks correlate at {row[_RANKS]:.2f}.")
            for row in own.to_dict("records")
        }

    def by_year(self) -> list[tuple[float, float]]:
        """Of all firms with accounts."""
        rows = self.rows.where("method = 'accounting'")
        cells = self.source.release(rows, ["year"], {_TRUE: _mean("truth")}, summed=["year"]).cells
        return list(zip(cells["year"], cells[_TRUE], strict=True))

    def grid(self, common: bool) -> Grid:
        cells = self.scores.cells[self.scores.cells["common"] == common]
        cells = cells.drop(columns=["common", "rows"]).rename(columns=words.capitalised)
        name, title = (
            ("compare_truth_common", "The same, on the firms and years that every method sees")
            if common
            else ("compare_truth", "How near each method comes to the true markups")
        )
        grid = Grid(name, title, cells, "" if common else _NOTE, self.scores.withheld)
        return grid.worded(Method=words.method)

    def figure(self) -> Figure:
        bins, _ = self.source.bins(self.rows, F.col("truth"), 12)
        means = {name: F.avg(name) for name in ("truth", "markup")}
        found = self.source.release(bins, ["method", "bin"], means)
        series = {
            words.method(method): list(zip(own["truth"], own["markup"], strict=True))
            for method, own in found.cells.groupby("method")
        }
        if series:
            series[LABEL] = [(end, end) for end in found.cells["truth"].agg(["min", "max"])]
        svg = charts.lines(series, "True markup", "Estimated markup", of_methods=True)
        note = "Means within bins of the true markup."
        return Figure("Estimated against true markups", svg, note, found.withheld)


def with_parameters(section: Section, job: str, known: Parameters) -> Section:
    """With a table of the released estimates whose true value is known, and a verdict on them."""
    if not (rows := list(_beside(section.estimates, known))):
        return section
    cells = pd.DataFrame(rows).dropna(axis="columns", how="all")
    note = verdict = ""
    if _HOLDS in cells:
        note = "About one 95% interval in twenty should miss."
        holds = cells[_HOLDS].dropna() == "yes"
        verdict = f"Intervals hold {holds.sum()} of {len(holds)} true parameters."
    grid = Grid(f"{job}_truth", "Estimates and their true values", cells, note)
    summaries = [replace(each, truth=verdict) for each in section.summaries]
    return replace(section, blocks=[grid, *section.blocks], summaries=summaries)


def _beside(estimates: pd.DataFrame, known: Parameters) -> Iterator[dict[str, object]]:
    for row in estimates.itertuples():
        true = known.get((row.model, row.sample, row.term))
        if true is not None and pd.notna(row.estimate):
            holds = "yes" if row.ci_low <= true <= row.ci_high else "no"
            yield {
                "Model": row.model,
                "Sample": row.sample,
                "Term": row.term,
                _TRUE: float(true),
                "Estimate": row.estimate,
                "95% low": row.ci_low,
                "95% high": row.ci_high,
                _HOLDS: holds if pd.notna(row.ci_low) else None,
            }


def _mean(markup: str) -> Column:
    return divide(F.sum("value"), F.sum(divide("value", markup)))


def _rank(name: str) -> Column:
    """Ties share the mean of their ranks."""
    ordered = Window.partitionBy("common", "method").orderBy(name)
    return (F.rank().over(ordered) + F.count("*").over(ordered)) / 2
