"""The paper's output elasticities, markups, Figures 1 and 2, and trade-reform regressions."""

from collections.abc import Iterator

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from markuplake.lake.columns import divide
from markuplake.report import charts
from markuplake.report.content import Figure, Grid, Section
from markuplake.report.estimates import Estimates
from markuplake.report.levels import Levels, measures, reliable
from markuplake.report.source import Source

_ABOUT = (
    "A markup is the output elasticity of a flexible input over that input's share of revenue. "
    "With prices, it also gives marginal cost for each product. After De Loecker, Goldberg, "
    "Khandelwal and Pavcnik."
)


def section(source: Source) -> Section:
    rows = source.table("production_markups")
    passed = source.samples(rows.withColumn("value", F.col("revenue")), F.col("sector")).cells[
        "sample"
    ]
    estimates = source.estimates(set(passed))
    markups = reliable(rows, "revenue")
    levels = Levels.of(source, markups, "sector")
    model = (
        "production_function"
        if estimates.of("output_elasticities").rows.empty
        else "output_elasticities"
    )
    columns = {term: (model, term) for term in estimates.of(model).rows["term"]}
    blocks: list[Grid | Figure] = [
        estimates.by_sample("elasticities", "Mean output elasticities", columns, heading="Sector"),
        levels.grid("Markups by sector", "Sector"),
        source.histogram("Markups", markups, F.col("markup"), "Markup"),
        _over_time(source, markups),
        *_within_products(source, markups),
    ]
    tariffs = estimates.of("tariffs_price", "tariffs_marginal_cost", "tariffs_markup")
    blocks += tariffs.by_term(
        "tariffs",
        "Prices, costs and markups on tariffs",
        "In logs; overall_impact is in log points.",
    )
    passing = estimates.where(estimates.rows["model"].str.startswith("pass_through"))
    blocks += passing.by_term("pass_through", "Pass-through of marginal cost to price", folded=True)
    blocks += [source.statuses(rows, "Observations"), estimates.listed()]
    return Section("Production", _ABOUT, [levels.sentence(), *_reform(estimates)], blocks)


def _over_time(source: Source, markups: DataFrame) -> Figure:
    found = source.release(markups, ["year"], measures())
    cells = found.cells.dropna()
    series = {name: list(zip(cells["year"], cells[name], strict=True)) for name in measures()}
    return Figure("Markups over time", charts.lines(series, "Year", "Markup"), "", found.withheld)


def _within_products(source: Source, markups: DataFrame) -> Iterator[Figure]:
    if source.options["method"] != "dgkp":
        return
    logs = {
        "quantity": F.log(divide("revenue", "price")),
        "cost": F.log("marginal_cost"),
        "log_markup": F.log("markup"),
    }
    market = Window.partitionBy("product", "year")
    rows = markups.withColumns({name: x - F.avg(x).over(market) for name, x in logs.items()})
    means = {"Markup": F.col("log_markup"), "Marginal cost": F.col("cost")}
    note = "In logs, less the mean of the product and year."
    yield source.binned_means(
        "Markups and costs by output", rows, ("Log quantity", F.col("quantity")), means, "Log", note
    )
    share = divide("revenue", F.sum("revenue").over(Window.partitionBy("firm_id", "year")))
    several = rows.withColumn("share", share).where("n_products > 1")
    yield source.binned_means(
        "Markups and costs across a firm's products",
        several,
        ("Share of the firm's sales", F.col("share")),
        means,
        "Log",
        note,
    )


def _reform(estimates: Estimates) -> Iterator[str]:
    names = ("price", "marginal_cost", "markup")
    found = [estimates.reliable(f"tariffs_{name}", "overall_impact")["estimate"] for name in names]
    if all(len(impact) for impact in found):
        price, cost, markup = (impact.iloc[0] for impact in found)
        yield (
            f"The period's changes in tariffs go with changes of {price:+.0f} log points in "
            f"prices, {cost:+.0f} in marginal costs and {markup:+.0f} in markups."
        )
