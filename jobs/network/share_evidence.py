"""The paper's other evidence: appendix A, and online appendices 1.4 and 3.1."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED, Estimate
from ...schemas.statuses import NOT_CONVERGED, NOT_IDENTIFIED, OK, TOO_FEW_ROWS
from ...udfs.network import supplier_ranks
from ...udfs.network.economy import Links, markup, pair_elasticity
from ...udfs.network.model_solution import FEW_SELLERS, Solution
from ...udfs.shared.blocks import ROWS, Block, Pairs
from ...udfs.stats.regression import Regression
from ..shared.context import Context
from ..shared.frames import divide, percentiles
from ..shared.quantiles import block_quantiles
from ..shared.sample_flow import SampleFlow
from .firm_sample import Imports
from .input_shares import Network
from .markup_regressions import TRIM, deviations, fit_cases
from .model_year import ModelYear
from .spark_expressions import FIRM_YEAR, ROUNDING, or_zero, present

MOSTLY = 0.95
"""The share of sales, and the quantile of input shares, that group firms in online appendix 3.1."""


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
    spread = deviations(stacked, ["import_share"])

    found = []
    specifications = {
        "importer": "good + firm_id + country^year",
        "importer_origin": "good + firm_id^country + year",
    }
    for name, effects in specifications.items():
        formula = f"log(price) ~ import_share + log(total_imports) | {effects}"
        regression = Regression.parse(formula, cluster=["country"], trim=TRIM)
        for case, fitted in fit_cases(stacked, regression, spread, context).items():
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


def check_of_fit(model: ModelYear, solution: Solution, context: Context) -> list[Estimate]:
    """Online appendix 3.1: markups on firms against those on final demand (Figures 2 and 3)."""
    context.progress("Comparing markups on firms and on final demand")
    firms, base, status = model.firms, solution.baseline, solution.of_markups
    to_firms = firms.network_sales / firms.sales
    # Sole suppliers tie at one, and may be more than the top 5%.
    high_share = model.input_share >= np.nanquantile(model.input_share, MOSTLY) - ROUNDING
    groups = {
        "to_final_use": to_firms <= 1 - MOSTLY,
        "to_firms": to_firms >= MOSTLY,
        "to_firms_high_share": (to_firms >= MOSTLY) & high_share,
    }
    rows = []

    def add(sample: str, term: str, value: float, firms: int, pairs: int, status: str) -> None:
        status = status if np.isfinite(value) and firms >= FEW_SELLERS else TOO_FEW_ROWS
        estimate = None if status in (NOT_CONVERGED, NOT_IDENTIFIED, TOO_FEW_ROWS) else value
        row = Estimate(model="fit", sample=sample, term=term, estimate=estimate, status=status)
        rows.append(replace(row, n_obs=pairs or firms, n_identifying=firms))

    for sample, among in groups.items():
        among &= solution.kept
        for term, cost, own in (("observed", firms.cost, OK), ("model", base.model_cost, status)):
            median = np.median(firms.sales[among] / cost[among]) if among.any() else np.nan
            add(sample, f"{term}_markup", float(median), int(among.sum()), 0, own)

    known, sector, on_final = base.elasticities, firms.sector, base.final_markup
    hidden = base.hidden

    def gaps(table: pa.Table) -> Block:
        links = hidden.dilute(Links.from_columns(table))
        seller, share, nest = links.seller, links.input_share, links.sector_share
        sigma = known.sigma_sector[sector[seller]]
        gap = markup(pair_elasticity(share, nest, sigma, known.rho, known.eta, known.cournot))
        gap -= on_final[seller]
        columns = np.stack([np.ones(len(gap)), gap, share])[:, np.isfinite(gap)]
        return Block({ROWS: columns[1]}, [("products", columns @ columns.T)])

    links = model.links.select(*Links.names())
    blocks = context.group(links, rows=model.link_count).cache(gaps, ROWS)
    (median,) = block_quantiles(blocks, lambda gap: [(POOLED, gap)], [0.5]).get(POOLED, [np.nan])
    products = blocks.sums["products"]
    with np.errstate(all="ignore"):
        centred = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:]) / products[0, 0]
        varies = (np.diag(centred) > ROUNDING * np.diag(products)[1:]).all()
        correlation = centred[0, 1] / np.sqrt(np.prod(np.diag(centred))) if varies else np.nan
    sellers = int(np.count_nonzero(firms.buyers))
    for term, value in (("markup_gap", median), ("gap_share_correlation", correlation)):
        add(POOLED, term, float(value), sellers, model.link_count, status)
    return rows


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
