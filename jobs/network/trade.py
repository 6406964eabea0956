"""Exports and imports: each firm's totals, and imports by product for the evidence."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.errors import InputError
from ...schemas.inputs import CUSTOMS, PRODUCTS
from ...schemas.jobs.network import NetworkOptions
from ..shared.context import Context
from ..shared.frames import number, prepare
from ..shared.sample_flow import sizes
from .columns import lookup, present, text
from .flow import Flow
from .ownership import Groups
from .sectors import Sectors, place

TABLE = CUSTOMS.name
_FLOWS = {"exports": "export", "imports": "import"}


@dataclass(frozen=True)
class Imports:
    frame: DataFrame
    """By firm_id, year, country, product and unit: value, quantity, sector and industry."""
    level: str | None
    """`industry` or `sector`: the finest at which products match domestic sellers, if any."""


def read_customs(
    frame: DataFrame | None, groups: Groups, options: NetworkOptions, flow: Flow
) -> DataFrame | None:
    if frame is None:
        if options.trade_from == "customs":
            raise InputError("trade_from is customs, but there is no customs table. Provide one.")
        return None
    frame = prepare(frame, CUSTOMS, ["value"])
    direction = F.lower(F.trim("flow")) if "flow" in frame.columns else F.lit("export")
    narrow = frame.select(
        *(text(frame, name).alias(name) for name in ("firm_id", "country", "product", "unit")),
        "year",
        direction.alias("flow"),
        number("value").alias("value"),
        (number("quantity") if "quantity" in frame.columns else F.lit(0.0)).alias("quantity"),
    )
    rules = {
        "has an id and a year": present("firm_id", "year"),
        "is an export or an import": F.col("flow").isin(*_FLOWS.values()),
        "has a value": present("value"),
    }
    kept = flow.keep(narrow, TABLE, rules)
    flow.require_rows(TABLE, {"is an export or an import": "Write flow as export or import."})
    return groups.to_firms(kept, "firm_id")


def add_trade(
    firms: DataFrame, customs: DataFrame | None, options: NetworkOptions, flow: Flow
) -> DataFrame:
    """The firms with `exports` and `imports`, null where the chosen source has none."""
    if options.trade_from == "accounts" and not set(_FLOWS) & set(firms.columns):
        raise InputError(
            "trade_from is accounts, but firm_accounts has neither exports nor imports. Map those "
            "columns under inputs.firm_accounts.columns, or remove trade_from."
        )
    sources = {}
    for name, direction in _FLOWS.items():
        if name in firms.columns and options.trade_from != "customs":
            sources[name] = "from the accounts"
        elif customs is not None and options.trade_from != "accounts":
            totals = customs.where(F.col("flow") == direction).groupBy("firm_id", "year")
            totals_by_firm = totals.agg(F.sum("value").alias(name))
            firms = firms.drop(name).join(totals_by_firm, ["firm_id", "year"], "left")
            sources[name] = "from customs"
        else:
            firms = firms.withColumn(name, F.lit(None).cast("double"))
            sources[name] = "have no source and are zero"
    note = "; ".join(f"{name} {source}" for name, source in sources.items())
    flow.note("firm_accounts", "exports and imports added", note.capitalize())
    return firms


def imports_by_product(
    customs: DataFrame | None,
    products: DataFrame | None,
    sample: DataFrame,
    sectors: Sectors,
    flow: Flow,
    context: Context,
) -> Imports | None:
    """Yearly imports of the firms in the sample; None if customs records none."""
    if customs is None:
        return None
    members = sample.select("firm_id", "year", F.lit(True).alias("in_sample"))
    rules = {
        "is of a firm in the sample": F.col("in_sample"),
        "is an import (for import shares and prices)": F.col("flow") == "import",
        "has a product and a country": present("product", "country"),
    }
    members = lookup(members, flow.size("firm_accounts").rows)
    records = flow.keep(customs.join(members, ["firm_id", "year"], "left"), TABLE, rules)
    if not flow.size(TABLE).rows:
        return None
    weighed = F.col("quantity") * F.col("value") > 0
    imports = records.groupBy("firm_id", "year", "country", "product", "unit").agg(
        F.sum("value").alias("value"),
        F.sum(F.when(weighed, F.col("value"))).alias("weighed_value"),
        F.sum(F.when(weighed, F.col("quantity"))).alias("quantity"),
    )
    imports, level = _place_products(imports.where("value > 0"), products, sectors)
    imports = context.materialise(imports)
    everything, placed = sizes(imports, [present("sector")])
    note = f"{placed.rows:,} rows have a product whose industry is in a known sector"
    step = "summed by firm, year, country and product, where positive"
    flow.record(TABLE, step, flow.size(TABLE), everything, note)
    return Imports(imports, level if placed.rows else None)


def _place_products(
    imports: DataFrame, products: DataFrame | None, sectors: Sectors
) -> tuple[DataFrame, str | None]:
    if products is None or "industry" not in products.columns:
        unknown = F.lit(None).cast("string")
        return imports.withColumns({"sector": unknown, "industry": unknown}), None
    products = prepare(products, PRODUCTS)
    codes = products.groupBy("product").agg(F.min(text(products, "industry")).alias("code"))
    places = sectors.of_products(
        [row[0] for row in codes.select("code").dropna().distinct().collect()]
    )
    finer = any(industry in sectors.of_industry for _, industry in places.values())
    placed = place(codes, places).withColumnRenamed("finer", "industry")
    return imports.join(F.broadcast(placed), "product", "left"), "industry" if finer else "sector"
