"""Import prices on the origin's share of the importer's purchases (appendix A.2)."""

from dataclasses import replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ....schemas.estimates import Estimate
from ....udfs.stats.regression import Regression
from ...shared.context import Context
from ...shared.frames import divide
from ..columns import or_zero, present
from ..flow import Flow
from ..shares import Network
from ..trade import Imports
from .fits import TRIM, deviations, fit_cases

_STEP = "import prices on import shares"
_FIRM = ["firm_id", "year"]
_EFFECTS = {
    "importer": "good + firm_id + country^year",
    "importer_origin": "good + firm_id^country + year",
}


def import_prices(
    imports: Imports | None, network: Network, flow: Flow, context: Context
) -> list[Estimate]:
    """Table 6 as the samples `six_digit` and `product`, and Table 7 as `all_purchases`."""
    if imports is None:
        flow.skip("firm_accounts", _STEP, "customs has no imports by firms in the sample")
        return []
    priced = (F.col("weighed_value") > 0) & (F.col("quantity") > 0)
    flow.keep(imports.frame, "customs", {"has a quantity (for import prices)": priced})
    if not flow.size("customs").rows:
        flow.skip("customs", _STEP, "no import has a quantity")
        return []

    context.progress("Regressing import prices on import shares")
    rows = imports.frame.withColumn("total_imports", _total(*_FIRM))
    stacked = _among_imports(rows)
    if imports.level is None:
        reason = "products gives no import an industry or sector of the accounts"
        flow.skip("customs", f"{_STEP} of all purchases", reason)
    else:
        stacked = stacked.unionByName(_among_all_purchases(rows, network.links, imports.level))
    stacked = context.materialise(stacked.where(F.col("price") > 0))
    spread = deviations(stacked, ["import_share"])

    found = []
    for name, effects in _EFFECTS.items():
        formula = f"log(price) ~ import_share + log(total_imports) | {effects}"
        regression = Regression.parse(formula, cluster=["country"], trim=TRIM)
        for case, fitted in fit_cases(stacked, regression, spread, context).items():
            found += [replace(row, model=f"import_price_{name}", sample=case) for row in fitted]
    return found


def _among_imports(rows: DataFrame) -> DataFrame:
    share = _total(*_FIRM, "product", "country") / _total(*_FIRM, "product")
    six_digits = F.substring(F.regexp_replace("product", r"\W", ""), 1, 6)
    goods = F.create_map(F.lit("six_digit"), six_digits, F.lit("product"), F.col("product"))
    rows = rows.withColumn("import_share", share)
    return _narrow(rows.select("*", F.explode(goods).alias("case", "good")))


def _among_all_purchases(rows: DataFrame, links: DataFrame, level: str) -> DataFrame:
    market = [*_FIRM, level]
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
    return _narrow(summed.join(at_home, market, "left").withColumns(columns))


def _total(*keys: str) -> Column:
    return F.sum("value").over(Window.partitionBy(*keys))


def _narrow(rows: DataFrame) -> DataFrame:
    # Prices in different units cannot share a fixed effect.
    good = F.concat_ws("\t", "good", "unit").alias("good")
    price = divide(F.col("weighed_value"), F.col("quantity")).alias("price")
    return rows.select("case", *_FIRM, "country", good, price, "import_share", "total_imports")
