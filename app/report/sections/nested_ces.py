"""The paper's elasticities, markups, price indices, decomposition and counterfactuals."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from markuplake.jobs.shared.frames import to_pandas
from markuplake.lake.columns import divide
from markuplake.report import charts, words
from markuplake.report.content import Coefficient, Figure, Grid, Section, Summary
from markuplake.report.estimates import ERRORS, Estimates
from markuplake.report.levels import Levels, reliable
from markuplake.report.source import Source
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import IMPRECISE, OK

_ABOUT = (
    "Demand is estimated from prices and sales in each product group, and a firm's markup follows "
    "from its market share. The same model says why large firms are large. After Hottman, Redding "
    "and Weinstein."
)
_TERMS = {
    "Between a firm's products": ("elasticities", "sigma_product"),
    "Between firms": ("elasticities", "sigma_firm"),
    "Slope of marginal cost": ("elasticities", "delta"),
    "Between firms, from promotions": ("price_response", "sigma_firm"),
}
_MODELS = {"elasticities": "the paper's method", "price_response": "promotions"}
_COMPONENTS = ("appeal", "scope", "average_cost", "cost_dispersion", "markup", "upgrading")
_INDICES = {
    "sato_vartia": "Sato-Vartia",
    "variety_adjusted": "With variety",
    "tornqvist": "Törnqvist",
    "geks": "GEKS",
}
_LONG = 25  # rows, past which a table is folded


def section(source: Source) -> Section:
    firms = source.table("nested_ces_markups").withColumn("value", F.col("revenue"))
    groups = source.samples(firms, F.col("product_group"), sales=F.sum("value")).cells
    # Rounded, so that the order in which sales were summed cannot break a tie.
    sales = groups.set_index("sample")["sales"].map(lambda amount: float(f"{amount:.9g}"))
    estimates = _screened(source.estimates(set(sales.index)))
    model = source.options.get("markups_from", "elasticities")
    # A markup with no upper bound is `ok` only in an older lake, or a run without the screen.
    unbounded = F.col("markup_low").isNotNull() & F.col("markup_high").isNull()
    markups = reliable(firms, "revenue").where(~unbounded)
    ends = {end: _mean_if_all_known(f"markup_{end}") for end in ("low", "high")}
    levels = Levels.of(source, markups, "product_group", **ends)

    listed = [
        _reliable_groups(estimates, sales),
        estimates.by_sample(
            "elasticities", "Elasticities of substitution", _TERMS, heading="Product group"
        ),
        levels.grid("Markups by product group", "Product group"),
    ]
    listed[1:] = [replace(grid, folded=len(grid.cells) > _LONG) for grid in listed[1:]]
    blocks: list[Grid | Figure] = [
        *listed[:2],
        source.histogram("Markups of firms", markups, F.col("markup"), "Markup"),
        estimates.chart("Elasticity between firms", model, "sigma_firm", "Elasticity"),
        listed[2],
        *_price_indices(source, firms, sales),
    ]
    findings = [" ".join(_elasticities(source, estimates, sales)), levels.sentence()]
    if len(estimates.of("price_response").rows):
        findings[-1] += f" Markups rest on the elasticity from {_MODELS[model]}."
    findings += _nesting(estimates)
    # The pooled rows cover the groups whose three elasticities are reliable.
    if POOLED in set(levels.found.cells["sample"]) and (sources := _decomposition(source)):
        recovered = markups.where(F.col("residual_status") == OK)
        blocks += [sources, *_ranks(source, recovered), _real_output(source, recovered)]
        blocks.append(_counterfactuals(source))
        findings += _sources_of_size(sources.cells)
    each = source.table("nested_ces_estimates").where(f"term = 'sigma_firm' AND model = '{model}'")
    status = F.when((F.col("status") == OK) & (F.col("ci_low") <= 1), IMPRECISE)
    each = each.withColumn("status", F.coalesce(status, "status"))
    statuses, tally = source.statuses(each, "Product groups")
    blocks += [statuses, estimates.listed()]
    sure = f"{tally.counts.get(OK, 0):,} of {sum(tally.counts.values()):,} product groups are ok."
    if ends.keys() <= (whole := levels.whole).keys():
        sure += (
            f" Their elasticities' 95% intervals allow {whole['low']:.2f} to {whole['high']:.2f}."
        )
    summary = Summary(words.method(source.job), levels.sentence(), sure)
    return Section("Nested CES", _ABOUT, findings, blocks, [summary], tally)


def _mean_if_all_known(markup: str) -> Column:
    """Cost-weighted. A supplied elasticity has no interval."""
    mean = divide(F.sum("value"), F.sum(divide("value", markup)))
    return F.when(F.count(markup) == F.count("*"), mean)


def _screened(estimates: Estimates) -> Estimates:
    """An interval that reaches one does not bound the markup, whatever status the lake has."""
    rows = estimates.rows
    sigmas = rows["term"].isin(["sigma_product", "sigma_firm"])
    vague = sigmas & (rows["status"] == OK) & (rows["ci_low"] <= 1)
    return replace(estimates, rows=rows.assign(status=rows["status"].mask(vague, IMPRECISE)))


def _elasticities(source: Source, estimates: Estimates, sales: pd.Series) -> Iterator[str]:
    rows = estimates.rows[estimates.rows["term"] == "sigma_firm"]
    for model, own in rows.groupby("model"):
        what = f"elasticity between firms from {_MODELS[model]}"
        shown, count = estimates.reliable(model, "sigma_firm"), (own["status"] == OK).sum()
        if not count:
            yield estimates.why_not(what, model, "sigma_firm")
            continue
        yield f"{count:,} of {len(own):,} product groups give a reliable {what}."
        # The share of all of them, less those listed, would be that of the ones withheld.
        if len(shown) and POOLED in sales.index:
            which = (
                "They have" if len(shown) == count else f"The {len(shown):,} that may be shown have"
            )
            share = sales[shown.index].sum() / sales[POOLED]
            yield f"{which} {share:.0%} of sales, and a median of {shown['estimate'].median():.1f}."
        if model == "price_response":
            but = (
                ", given the controls"
                if source.options.get("controls")
                else "; displays bias it up"
            )
            yield f"That assumes that price changes are unrelated to demand{but}."


def _reliable_groups(estimates: Estimates, sales: pd.Series) -> Grid:
    rows = estimates.rows
    found = estimates.where((rows["term"] == "sigma_firm") & (rows["status"] == OK))
    shown = found.released
    cells = {
        "Product group": shown["sample"],
        "From": shown["model"].map(_MODELS).where(shown["n_obs"].notna(), "the config"),
        "Percent of sales": 100 * shown["sample"].map(sales) / sales.get(POOLED, float("nan")),
        "Elasticity between firms": shown["estimate"],
        "Lower end": shown["ci_low"],
        "Upper end": shown["ci_high"],
    }
    return Grid(
        "nested_ces_reliable",
        "Product groups that can be relied on",
        pd.DataFrame(cells).sort_values("Percent of sales", ascending=False, kind="stable"),
        "The status is ok, and the 95% interval bounds the markup.",
        found.withheld,
    )


def _nesting(estimates: Estimates) -> Iterator[str]:
    gaps = estimates.reliable("nesting", "sigma_gap").dropna(subset="p_value")
    if len(gaps):
        closer = ((gaps["estimate"] > 0) & (gaps["p_value"] < 0.05)).sum()
        reversed_ = (gaps["estimate"] < 0).sum()
        yield (
            f"In {closer:,} of {len(gaps):,} groups tested, a firm's products are significantly "
            "closer substitutes for each other than for its rivals'."
            + f" In {reversed_:,} the estimates are the other way round."
            * bool(reversed_)
        )


def _price_indices(source: Source, firms: DataFrame, sales: pd.Series) -> Iterator[Figure]:
    """Those of the largest group that may be shown."""
    sales = sales.drop(POOLED, errors="ignore")
    if "nested_ces_price_indices" not in source.lake.names or sales.empty:
        return
    own = F.col("product_group") == sales.idxmax()
    passed = source.release(firms.where(own), ["period"])
    rows = to_pandas(source.table("nested_ces_price_indices").where(own))
    rows = rows.sort_values("period", ignore_index=True)
    rows["variety_adjusted"] = rows["variety_adjusted"].where(rows["status"] == OK)
    shown = rows[rows["period"].isin(passed.cells["period"])]
    series = {label: list(shown[name].dropna().items()) for name, label in _INDICES.items()}
    if len(shown) > 1:
        drawn = {label: points for label, points in series.items() if points}
        svg = charts.lines(drawn, f"Periods since {rows['period'][0]}", "Index")
        note = "The largest product group. Chained indices can drift, and GEKS cannot."
        yield Figure(f"Prices of {sales.idxmax()}", svg, note, passed.withheld)


def _ranks(source: Source, firms: DataFrame) -> Iterator[Figure]:
    """What sets the largest firms apart, by rank: the paper's Figure I."""
    rows = to_pandas(source.table("nested_ces_summary").where("paper_table = 'Figure I'"))
    if rows.empty:
        return
    cells = rows.pivot(index="item", columns="statistic", values="value").rename(index=int)
    market = Window.partitionBy("product_group", "period").orderBy(F.desc("value"), "firm_id")
    ranked = firms.withColumn("rank", F.row_number().over(market))
    passed = source.release(ranked.where(F.col("rank") <= len(cells)), ["rank"])
    cells = cells.loc[cells.index.intersection(passed.cells["rank"])]
    series = {
        words.term(n): list(zip(cells["sales"], cells[n], strict=True)) for n in _COMPONENTS[:-1]
    }
    svg = charts.lines(series, "Log sales less the mean firm's", "Contribution", joined=False)
    note = "A point for each of the 50 highest ranks, averaged over groups and periods."
    yield Figure("Why the largest firms are large", svg, note, passed.withheld)


def _real_output(source: Source, firms: DataFrame) -> Figure:
    """In bins that double in width: the paper's Figure II."""
    ces, summed = 100 * F.col("real_output_share"), 100 * F.col("conventional_output_share")
    bins = firms.where(ces > 0).withColumn("bin", F.floor(F.log2(ces)))
    found = source.release(bins, ["bin"], {"ces": F.avg(ces), "summed": F.avg(summed)})
    x, y = found.cells["ces"], found.cells["summed"]
    series = {"Summed units": list(zip(x, y, strict=True)), "Equal": list(zip(x, x, strict=True))}
    svg = charts.lines(series, "Percent of CES real output", "Percent of summed quantities")
    note = "Means within bins. Below the diagonal, adding up quantities understates real output."
    return Figure("Conventional and real output of firms", svg, note, found.withheld)


def _decomposition(source: Source) -> Grid | None:
    rows = to_pandas(source.table("nested_ces_decomposition").where("pooled AND firms = 'all'"))
    if rows["share"].isna().all():
        return None
    cells: dict[str, dict[str, object]] = {
        name: {"Source": words.term(name)} for name in _COMPONENTS
    }
    for row in rows.sort_values("basis", ascending=False).itertuples():
        cells[row.component][row.basis.title()] = Coefficient(row.share, row.std_error, row.status)
    note = (
        f"Shares of the variance of log sales, or its growth. Appeal includes upgrading. {ERRORS}"
    )
    return Grid(
        "nested_ces_decomposition", "Why firms differ in size", pd.DataFrame(cells.values()), note
    )


def _sources_of_size(cells: pd.DataFrame) -> Iterator[str]:
    shares = cells.set_index("Source").get("Size", pd.Series(dtype=object)).dropna()
    if {"appeal", "scope"} <= set(shares.index) and shares["appeal"].status == OK:
        appeal, scope = shares["appeal"].estimate, shares["scope"].estimate
        yield (
            f"Of the variance in firm size, appeal accounts for {appeal:.0%}, the number of "
            f"products for {scope:.0%}, and costs and markups for {1 - appeal - scope:.0%}."
        )


def _counterfactuals(source: Source) -> Grid:
    rows = source.table("nested_ces_counterfactuals").where("pooled AND period = 'all'")
    names = {
        "scenario": "Scenario",
        "price_index": "Price index",
        "sales_dispersion": "Dispersion of sales",
        "status": "Status",
    }
    cells = to_pandas(rows.select(*names)).sort_values("scenario").rename(columns=names)
    note = "Counterfactual over observed."
    return Grid(
        "nested_ces_counterfactuals",
        "Without market power, or with one product a firm",
        cells,
        note,
    ).worded(Scenario=words.kind, Status=words.status)
