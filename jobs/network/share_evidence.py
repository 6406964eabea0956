"""The paper's evidence that input shares matter, which needs no model (2.3 and appendix A)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.estimates import POOLED, Estimate
from ...schemas.jobs.network import NetworkOptions
from ...schemas.statuses import OK, TOO_FEW_ROWS, TOO_LARGE
from ...udfs.network import supplier_ranks
from ...udfs.shared.blocks import Pairs
from ...udfs.stats.regression import Fit, Regression
from ..shared.context import Context, log
from ..shared.frames import divide, number, percentiles, positive, require_columns
from ..shared.regression import regress
from ..shared.sample_flow import SampleFlow
from .firm_sample import Imports
from .input_shares import Network
from .model_year import ModelYear
from .spark_expressions import FIRM_YEAR, or_zero, present, text_or_null
from .vat_records import VatGroups, control_columns

TRIM = 0.01
"""The share dropped at each end of the outcome, as in the notes to the paper's tables."""
Deviations = Mapping[str, Mapping[str, float]]
"""By case and column. A case is one of several stacked samples that share a formula."""

_PRODUCTION = "production_markups"
_MAIN = "main"
_MEASURES = ("industry", "all_inputs", "with_imports", "mean", "median")
"""Of the average input share (online appendix 1.5.5)."""
_SECOND_DEGREE = "input_share_second_degree"
# The regressors beside the market share, and what follows the fixed effects. The instrument is that
# of online appendix 1.5.2.
_MAIN_FORMS = {"ols": (["input_share"], ""), "iv": ([], " | input_share ~ log(rival_sales)")}
_OTHER_FORMS: dict[str, tuple[list[str], str]] = {
    "market_share_only": ([], ""),
    "second_degree": (["input_share", _SECOND_DEGREE], ""),
}


def read_production(
    frame: DataFrame | None, groups: VatGroups, flow: SampleFlow
) -> DataFrame | None:
    """One markup a firm and year: revenue over the cost that its products' markups imply."""
    if frame is None:
        return None
    require_columns(frame, _PRODUCTION, ["firm_id", "year", "markup"])
    narrow = frame.select(
        text_or_null(frame, "firm_id").alias("firm_id"),
        number("year").cast("int").alias("year"),
        number("markup").alias("markup"),
        (number("revenue") if "revenue" in frame.columns else F.lit(1.0)).alias("revenue"),
        (F.col("status") if "status" in frame.columns else F.lit(OK)).alias("status"),
    )
    usable = {"has a markup with status ok": (F.col("status") == OK) & positive(F.col("markup"))}
    rows = groups.to_firms(flow.keep(narrow, _PRODUCTION, usable, value="revenue"), "firm_id")
    revenue = F.when(positive(F.col("revenue")), F.col("revenue"))
    weighted = F.sum(revenue) / F.sum(revenue / F.col("markup"))
    # Without any revenue, a firm's products weigh alike.
    markup = F.coalesce(weighted, 1 / F.avg(1 / F.col("markup")))
    return rows.groupBy("firm_id", "year").agg(markup.alias("production"))


def markups_on_shares(
    network: Network,
    production: DataFrame | None,
    options: NetworkOptions,
    flow: SampleFlow,
    context: Context,
) -> list[Estimate]:
    """Equation 3: Table 2, and Tables 4, 6 and 9 to 13 of the online appendix."""
    context.progress("Regressing markups on input shares")
    everything = options.evidence == "all"
    # Each control's column, and the name under which it is reported.
    standard = ["suppliers", "buyers", "employees", "total_assets"]
    names = {name: name for name in standard if name in network.firms.columns}
    names |= {c: name for c, name in control_columns(options.controls).items() if name not in names}
    stacked = context.materialise(_markup_cases(network, production, list(names), everything))
    spread = _deviations(stacked, ["market_share", "input_share", _SECOND_DEGREE, *names])
    main = {case: found for case, found in spread.items() if case.endswith(_MAIN)}
    if not any(case.startswith("production") for case in spread):
        reason = f"no firm that sells to others has a markup in {_PRODUCTION}"
        flow.skip("firm_accounts", "equation 3 on production-side markups", reason)
    specifications = {
        "industry": (list(names), "market + year"),
        "firm": ([], "firm_id + year"),
        "firm_controls": (list(names), "firm_id + year"),
    }

    rows = []
    for form, (shares, instrument) in (_MAIN_FORMS | (_OTHER_FORMS if everything else {})).items():
        for specification, (controls, effects) in specifications.items():
            regressors = " + ".join([*shares, "market_share", *controls])
            regression = Regression.parse(
                f"markup ~ {regressors} | {effects}{instrument}", cluster=["sector^year"], trim=TRIM
            )
            # The other measures of input shares are tried only in plain least squares.
            cases = spread if form == "ols" else main
            for case, fitted in _fit_cases(stacked, regression, cases, context).items():
                sample, measure = case.split()
                model = f"markup_{form if measure == _MAIN else measure}_{specification}"
                rows += [
                    replace(row, model=model, sample=sample, term=names.get(row.term, row.term))
                    for row in fitted
                ]
    return rows


def _markup_cases(
    network: Network, production: DataFrame | None, controls: list[str], all_measures: bool
) -> DataFrame:
    """A copy of the sellers for each kind of markup and each measure of input shares."""
    firms = network.firms.withColumnRenamed("accounting_markup", "accounting")
    if production is not None:
        firms = firms.join(production, FIRM_YEAR, "left")
    cases = [
        F.struct(
            F.lit(f"{outcome} {measure}").alias("case"),
            F.col(outcome).alias("markup"),
            F.col("input_share" if measure == _MAIN else f"input_share_{measure}").alias(
                "input_share"
            ),
            F.col("industry_market_share" if measure == "industry" else "market_share").alias(
                "market_share"
            ),
        )
        for outcome in ("accounting", "production")
        if outcome in firms.columns
        for measure in (_MAIN, *(_MEASURES if all_measures else ()))
    ]
    # `concat_ws` skips nulls, so a firm with no industry has its sector's fixed effect.
    market = F.concat_ws("\t", "sector", "industry").alias("market")
    shared = ["firm_id", "year", "sector", "rival_sales", _SECOND_DEGREE, *controls]
    return firms.select(*shared, market, F.inline(F.array(*cases))).where(
        present("markup", "input_share")
    )


def import_prices(
    imports: Imports | None, network: Network, flow: SampleFlow, context: Context
) -> list[Estimate]:
    """Appendix A.2: Table 6 as samples `six_digit` and `product`, Table 7 as `all_purchases`."""
    step = "import prices on import shares"
    if imports is None:
        flow.skip("firm_accounts", step, "customs has no imports by firms in the sample")
        return []
    priced = (F.col("weighed_value") > 0) & (F.col("quantity") > 0)
    flow.keep(imports.frame, "customs", {"has a quantity (for import prices)": priced})
    if not flow.size("customs").rows:
        flow.skip("customs", step, "no import has a quantity")
        return []

    context.progress("Regressing import prices on import shares")
    rows = imports.frame.withColumn("total_imports", _total(*FIRM_YEAR))
    stacked = _among_imports(rows)
    if imports.level is None:
        reason = "products gives no import an industry or sector of the accounts"
        flow.skip("customs", f"{step} of all purchases", reason)
    else:
        stacked = stacked.unionByName(_among_all_purchases(rows, network.links, imports.level))
    stacked = context.materialise(stacked.where(F.col("price") > 0))
    spread = _deviations(stacked, ["import_share"])

    found = []
    specifications = {
        "importer": "good + firm_id + country^year",
        "importer_origin": "good + firm_id^country + year",
    }
    for name, effects in specifications.items():
        formula = f"log(price) ~ import_share + log(total_imports) | {effects}"
        regression = Regression.parse(formula, cluster=["country"], trim=TRIM)
        for case, fitted in _fit_cases(stacked, regression, spread, context).items():
            found += [replace(row, model=f"import_price_{name}", sample=case) for row in fitted]
    return found


def _among_imports(rows: DataFrame) -> DataFrame:
    """An origin's share of the firm's imports of a product, with goods at two levels of detail."""
    share = _total(*FIRM_YEAR, "product", "country") / _total(*FIRM_YEAR, "product")
    six_digits = F.substring(F.regexp_replace("product", r"\W", ""), 1, 6)
    goods = F.create_map(F.lit("six_digit"), six_digits, F.lit("product"), F.col("product"))
    rows = rows.withColumn("import_share", share)
    return _unit_values(rows.select("*", F.explode(goods).alias("case", "good")))


def _among_all_purchases(rows: DataFrame, links: DataFrame, level: str) -> DataFrame:
    """An origin's share of all that the firm buys from an industry or sector, at home or abroad."""
    market = [*FIRM_YEAR, level]
    at_home = links.groupBy(F.col("buyer_id").alias("firm_id"), "year", level).agg(
        F.sum("value").alias("at_home")
    )
    summed = (
        rows.where(present(level))
        .groupBy(*market, "country", "unit")
        .agg(
            *(F.sum(name).alias(name) for name in ("value", "weighed_value", "quantity")),
            F.max("total_imports").alias("total_imports"),
        )
    )
    columns = {
        "import_share": _total(*market, "country") / (_total(*market) + or_zero("at_home")),
        "case": F.lit("all_purchases"),
        "good": F.col(level),
    }
    return _unit_values(summed.join(at_home, market, "left").withColumns(columns))


def _total(*keys: str) -> Column:
    return F.sum("value").over(Window.partitionBy(*keys))


def _unit_values(rows: DataFrame) -> DataFrame:
    # Prices in different units cannot share a fixed effect.
    good = F.concat_ws("\t", "good", "unit").alias("good")
    price = divide(F.col("weighed_value"), F.col("quantity")).alias("price")
    return rows.select("case", *FIRM_YEAR, "country", good, price, "import_share", "total_imports")


def _deviations(stacked: DataFrame, columns: Sequence[str]) -> Deviations:
    """By `case`, the standard deviation of each column that has one."""
    rows = stacked.groupBy("case").agg(*(F.stddev(name).alias(name) for name in columns)).collect()
    return {row["case"]: {n: row[n] for n in columns if row[n] is not None} for row in rows}


def _fit_cases(
    stacked: DataFrame, regression: Regression, spread: Deviations, context: Context
) -> dict[str, list[Estimate]]:
    """The rows of each case in `spread`, with `per_sd`: the paper's X-standardised coefficient."""
    rows = stacked.where(F.col("case").isin(*spread))
    try:
        fits = regress(rows, regression, context, F.col("case"))
    except LimitError as error:
        log.warning("A regression was not fitted. %s", error)
        fits = dict.fromkeys(spread, Fit.failed(regression.equation.terms, TOO_LARGE, 0))
    return {
        case: [_per_sd(row, spread[case]) for row in fit.estimates(model="")]
        for case, fit in fits.items()
    }


def _per_sd(row: Estimate, spread: Mapping[str, float]) -> Estimate:
    if row.term not in spread or row.estimate is None:
        return row
    return replace(row, diagnostics={**row.diagnostics, "per_sd": row.estimate * spread[row.term]})


def size_correlations(model: ModelYear, context: Context) -> list[Estimate]:
    """Appendix A.1: medians over buyers (Figure 5), and over pairs of sectors (Figure 6)."""
    context.progress("Correlating suppliers' sizes and input shares")
    terms, sector, sales = ("spearman", "pearson"), model.firms.sector, model.firms.sales

    def correlate(rows: pa.Table) -> pd.DataFrame:
        seller, buyer, value = (np.asarray(column) for column in rows.columns)
        links = {"buyer": buyer, "buyer_sector": sector[buyer], "sector": sector[seller]}
        links |= {"value": value, "seller_sales": sales[seller]}
        return supplier_ranks.size_correlations(pd.DataFrame(links)).astype(float)

    schema = ", ".join(f"{name} double" for name in ("buyer_sector", "sector", *terms))
    links = model.links.select("seller", "buyer", "value")
    found = context.group(links, ["buyer"], rows=model.link_count, what="One buyer").map(
        correlate, schema
    )
    found = context.materialise(found)
    by_buyer = found.where(F.col("sector").isNull()).select(F.lit(POOLED).alias("sample"), *terms)
    by_sectors = (
        found.where(F.col("sector").isNotNull())
        .groupBy("buyer_sector", "sector")
        .agg(*(F.median(term).alias(term) for term in terms))
        .select(F.lit("sector_pairs").alias("sample"), *terms)
    )
    summaries = (
        by_buyer.union(by_sectors).groupBy("sample").agg(F.count("*"), *map(_quartiles, terms))
    )
    by_sample = {sample: rest for sample, *rest in summaries.collect()}
    rows = []
    for sample in (POOLED, "sector_pairs"):
        count, *of_terms = by_sample.get(sample, (0, None, None))
        for term, summary in zip(terms, of_terms, strict=True):
            statistics = summary.asDict() if summary else {}
            rows.append(
                Estimate(
                    model="size_correlation",
                    sample=sample,
                    term=term,
                    estimate=statistics.pop("median", None),
                    n_obs=count,
                    status=OK if count else TOO_FEW_ROWS,
                    diagnostics=statistics,
                )
            )
    return rows


def _quartiles(term: str) -> Column:
    quartiles = percentiles(term, [0.25, 0.5, 0.75])
    return F.struct(
        *(quartiles[n].alias(name) for n, name in enumerate(("p25", "median", "p75"))),
        F.avg((F.col(term) <= 0).cast("double")).alias("share_not_positive"),
    )


def persistence(network: Network, flow: SampleFlow, context: Context) -> list[Estimate]:
    """The online appendix's Table 3: one-year moves between quintile classes."""
    years = sorted(network.links_by_year)
    if 1 not in np.diff(years):
        flow.skip("firm_accounts", "persistence of shares", "no two years follow each other")
        return []
    context.progress("Measuring the persistence of shares")
    of_firms = _members(network.firms.where(F.col("year").isin(*years)), None, "firm_id", "sales")
    of_pairs = _members(network.links, "buyer_id", "seller_id", "value")

    def count(rows: pd.DataFrame) -> Pairs:
        for of_buyer, part in rows.groupby("of_buyer"):
            yield bool(of_buyer), supplier_ranks.transitions(part, len(years))

    # Firms are ranked in one market of their own, and suppliers in one market for each buyer.
    members, size = of_firms.union(of_pairs), sum(network.links_by_year.values())
    markets = context.group(members, ["market"], rows=size, what="One buyer, or the list of firms,")
    totals = markets.as_pandas().reduce(count)
    rows = []
    for of_buyer, sample in ((False, "market_share"), (True, "input_share")):
        for origin, moves in zip(supplier_ranks.CLASSES, totals[of_buyer], strict=True):
            rows += [
                Estimate(
                    model="persistence",
                    sample=sample,
                    term=f"{origin}_to_{target}",
                    estimate=moved / moves.sum() if moves.any() else None,
                    n_obs=int(moves.sum()),
                    status=OK if moves.any() else TOO_FEW_ROWS,
                )
                for target, moved in zip(supplier_ranks.CLASSES, moves, strict=True)
            ]
    return rows


def _members(frame: DataFrame, buyer: str | None, member: str, value: str) -> DataFrame:
    """Within a market, sector and year, ranking by value is ranking by share."""
    return frame.select(
        F.lit(buyer is not None).alias("of_buyer"),
        (F.xxhash64(buyer) if buyer else F.lit(0).cast("bigint")).alias("market"),
        F.xxhash64("sector").alias("sector"),
        F.xxhash64(member).alias("member"),
        "year",
        F.col(value).alias("value"),
    )
