"""The network among the firms in the sample: flows, input shares and market shares (2.1, 2.2)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...udfs.network.pair_shares import SHARES, with_shares
from ..shared.context import Context
from ..shared.frames import divide
from ..shared.sample_flow import SampleFlow
from .firm_sample import Imports
from .spark_expressions import FIRM_YEAR, ROUNDING, broadcast_if_small, count_if, or_zero, present

_SELLER = ["seller_id", "year"]
_BUYER = ["buyer_id", "year"]


@dataclass(frozen=True)
class Network:
    """Every year of the sample."""

    firms: DataFrame
    """The observed columns of `network_firms`, and the controls of equation 3."""
    links: DataFrame
    """By seller_id, buyer_id and year: the seller's sector and industry, value and both shares."""
    links_by_year: Mapping[int, int]
    firm_years: int


def build_network(
    sample: DataFrame,
    pairs: DataFrame,
    imports: Imports | None,
    count_unrecorded: bool,
    flow: SampleFlow,
    context: Context,
) -> Network:
    count = flow.size("firm_accounts").rows
    sellers = sample.select(F.col("firm_id").alias("seller_id"), "year", "sector", "industry")
    buyers = sample.select(
        F.col("firm_id").alias("buyer_id"), "year", _not_negative("imports").alias("imports")
    )
    # These joins leave `sector` null for a seller outside the sample, and `imports` for a buyer.
    pairs = pairs.join(broadcast_if_small(sellers, count), _SELLER, "left")
    pairs = pairs.join(broadcast_if_small(buyers, count), _BUYER, "left")
    links = _inside_sample(pairs, flow)
    links = context.materialise(_pair_shares(links, imports, flow.size("b2b").rows, context))

    as_seller = context.materialise(_average_shares(links))
    second_degree = _second_degree(links, as_seller, count)
    as_buyer = pairs.groupBy(F.col("buyer_id").alias("firm_id"), "year").agg(
        F.count("sector").alias("suppliers"),
        F.sum(F.when(present("sector"), F.col("value"))).alias("purchases"),
        F.sum(F.when(~present("sector"), F.col("value"))).alias("outside_purchases"),
    )
    firms = sample
    for part in (as_seller, second_degree, as_buyer):
        firms = firms.join(part, FIRM_YEAR, "left")
    firms = context.materialise(_market_shares(_sales_and_costs(firms, count_unrecorded)))
    return Network(firms, links, _record_special_cases(firms, count_unrecorded, flow), count)


def _inside_sample(pairs: DataFrame, flow: SampleFlow) -> DataFrame:
    rules = {
        "has its seller in the sample (else a purchase counts as labour)": present("sector"),
        "has its buyer in the sample (else a sale counts as final demand)": present("imports"),
    }
    links = flow.keep(pairs, "b2b", rules, firm="seller_id")
    fix = "Check that b2b and firm_accounts write ids alike, and the rules in sample_flow."
    flow.require_rows("b2b", dict.fromkeys(rules, fix))
    return links


def _pair_shares(
    links: DataFrame, imports: Imports | None, rows: int, context: Context
) -> DataFrame:
    """Equations 1 and 12, and the denominators of the other measures (online appendix 1.5.5)."""
    nest = [*_BUYER, "sector"]
    if imports is None or imports.level is None:
        links = links.withColumn("sector_imports", F.lit(None).cast("double"))
    else:
        by_sector = imports.frame.groupBy(F.col("firm_id").alias("buyer_id"), "year", "sector")
        links = links.join(by_sector.agg(F.sum("value").alias("sector_imports")), nest, "left")
        links = links.withColumn("sector_imports", or_zero("sector_imports"))

    # A kernel, since windows over so many small nests take twice as long, and need a full sort.
    kept = [f"{name} {kind}" for name, kind in links.dtypes if name != "imports"]
    schema = ", ".join([*kept, *(f"{name} double" for name in SHARES)])
    return context.group(links, ["buyer_id"], rows=rows, what="One buyer").map(with_shares, schema)


def _average_shares(links: DataFrame) -> DataFrame:
    """Equation 2, its variants, and the instrument of online appendix 1.5.2."""
    sold, of_sector = F.sum("value"), F.sum("of_sector")
    by_seller = links.repartition("seller_id").groupBy(F.col("seller_id").alias("firm_id"), "year")
    return by_seller.agg(
        F.count("*").alias("buyers"),
        sold.alias("network_sales"),
        (sold / of_sector).alias("input_share"),
        (sold / F.sum("of_industry")).alias("input_share_industry"),
        (sold / F.sum("of_all")).alias("input_share_all_inputs"),
        (sold / (of_sector + F.sum("sector_imports"))).alias("input_share_with_imports"),
        F.avg("input_share").alias("input_share_mean"),
        F.median("input_share").alias("input_share_median"),
        F.sum(F.col("of_sector") - F.col("value")).alias("rival_sales"),
    )


def _second_degree(links: DataFrame, as_seller: DataFrame, count: int) -> DataFrame:
    """Online appendix 1.5.6. A buyer that sells to no firm has no share in any."""
    onward = as_seller.select(
        F.col("firm_id").alias("buyer_id"), "year", F.col("input_share").alias("onward")
    )
    mean = F.sum(F.col("of_sector") * or_zero("onward")) / F.sum("of_sector")
    return (
        links.join(broadcast_if_small(onward, count), _BUYER, "left")
        .groupBy(F.col("seller_id").alias("firm_id"), "year")
        .agg(mean.alias("input_share_second_degree"))
    )


def _sales_and_costs(firms: DataFrame, count_unrecorded: bool) -> DataFrame:
    """Final sales are what the accounts leave over, and never less than nothing."""
    firms = firms.withColumns(
        {
            **{n: or_zero(n) for n in ("suppliers", "buyers", "purchases", "network_sales")},
            "reported_sales": F.col("sales"),
            "negative_trade": F.least("exports", "imports") < 0,
            "exports": _not_negative("exports"),
            "imports": _not_negative("imports"),
            "recorded": or_zero("purchases") + or_zero("outside_purchases"),
        }
    )
    excess = F.lit(None).cast("double")
    if "materials" in firms.columns:
        excess = (
            F.col("materials") - F.col("inside_purchases") - F.col("recorded") - F.col("imports")
        )
        excess = F.when(F.abs(excess) <= ROUNDING * F.col("materials"), 0.0).otherwise(excess)
    unrecorded = F.when(excess < 0, 0.0).otherwise(excess)
    firms = firms.withColumns({"excess": excess, "unrecorded_purchases": unrecorded})
    # Purchases from outside the sample count as labour (section 2.1), and so do those from no one.
    labor = F.col("factor_cost") + or_zero("outside_purchases")
    firms = firms.withColumn(
        "labor", labor + or_zero("unrecorded_purchases") if count_unrecorded else labor
    )
    recorded = F.col("network_sales") + F.col("exports")
    rest = F.col("reported_sales") - recorded
    final_sales = F.when(rest > ROUNDING * recorded, rest).otherwise(0.0)
    cost = F.col("labor") + F.col("purchases") + F.col("imports")
    return firms.withColumns(
        {
            "final_sales": final_sales,
            "sales": recorded + final_sales,
            "cost": cost,
            "accounting_markup": (recorded + final_sales) / cost,
        }
    )


def _not_negative(name: str) -> Column:
    return F.greatest(or_zero(name), F.lit(0.0))


def _market_shares(firms: DataFrame) -> DataFrame:
    """The share of final demand in equation 16, and the sectoral market shares of equation 3."""

    def share(name: str, *market: str) -> Column:
        return divide(F.col(name), F.sum(name).over(Window.partitionBy("year", *market)))

    return firms.withColumns(
        {
            "final_demand_share": F.coalesce(share("final_sales"), F.lit(0.0)),
            "market_share": share("sales", "sector"),
            "industry_market_share": F.when(
                present("industry"), share("sales", "sector", "industry")
            ),
        }
    )


def _record_special_cases(
    firms: DataFrame, count_unrecorded: bool, flow: SampleFlow
) -> dict[int, int]:
    """Records the firms that are kept under a rule, and returns the number of links by year."""
    kept = {
        "links and exports exceed sales": (
            F.col("sales") > F.col("reported_sales") * (1 + ROUNDING),
            "sales are raised to their sum, and final sales are zero",
        ),
        "negative exports or imports": (F.col("negative_trade"), "the amount is taken as zero"),
        "no suppliers": (F.col("suppliers") == 0, "the cost is labour and imports"),
        "no buyers": (F.col("buyers") == 0, "all sales are final sales or exports"),
    }
    years = (
        firms.groupBy("year")
        .agg(
            F.sum("buyers").alias("links"),
            *(F.sum(or_zero(n)).alias(n) for n in ("sales", "recorded", "unrecorded_purchases")),
            F.count("excess").alias("with_materials"),
            *(count_if(case).alias(f"case{n}") for n, (case, _) in enumerate(kept.values())),
        )
        .collect()
    )
    before = flow.size("firm_accounts")
    after = replace(before, value=sum(year["sales"] for year in years))
    for n, (step, (_, rule)) in enumerate(kept.items()):
        cases = sum(year[f"case{n}"] for year in years)
        note = f"{cases:,} firm-years, kept: {rule}"
        flow.record("firm_accounts", step, after if n else before, after, note)
    step = "unrecorded purchases: materials beyond recorded purchases and imports"
    if known := sum(year["with_materials"] for year in years):
        recorded, more = (sum(y[n] for y in years) for n in ("recorded", "unrecorded_purchases"))
        note = (
            f"{more / (recorded + more):.2%} of domestic purchases are unrecorded, and "
            f"{'count as costs' if count_unrecorded else 'are left out'}; "
            f"{known:,} firm-years have materials"
        )
        flow.note("firm_accounts", step, note)
    else:
        flow.skip("firm_accounts", step, "firm_accounts has no materials")
    return {year["year"]: year["links"] for year in years if year["links"]}
