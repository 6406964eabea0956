"""The firm-years in the sample (section 2.1): their exports, imports, labour and capital."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, InputError, listing, suggest
from ...schemas.inputs import CUSTOMS, PRODUCTS
from ...schemas.jobs.network import NetworkOptions
from ...udfs.network.sector_codes import NOT_PRIVATE_NON_FINANCIAL, Sectors
from ..shared.context import Context
from ..shared.frames import number, positive, prepare
from ..shared.sample_flow import SampleFlow, sizes
from .spark_expressions import FIRM_YEAR, broadcast_if_small, or_zero, present, text_or_null
from .vat_records import VatGroups, with_sectors

_FLOWS = {"exports": "export", "imports": "import"}


def read_customs(
    frame: DataFrame | None, groups: VatGroups, trade_from: str, flow: SampleFlow
) -> DataFrame | None:
    """Exports and imports by firm. Without the column `flow`, every record is an export."""
    if frame is None:
        if trade_from == "customs":
            raise InputError("trade_from is customs, but there is no customs table. Provide one.")
        return None
    frame = prepare(frame, CUSTOMS, ["value"])
    direction = F.lower(F.trim("flow")) if "flow" in frame.columns else F.lit("export")
    narrow = frame.select(
        *(
            text_or_null(frame, name).alias(name)
            for name in ("firm_id", "country", "product", "unit")
        ),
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
    kept = flow.keep(narrow, "customs", rules)
    flow.require_rows("customs", {"is an export or an import": "Write flow as export or import."})
    return groups.to_firms(kept, "firm_id")


def add_trade(
    firms: DataFrame, customs: DataFrame | None, trade_from: str, flow: SampleFlow
) -> DataFrame:
    """The firms with `exports` and `imports`, null where the chosen source has none."""
    if trade_from == "accounts" and not set(_FLOWS) & set(firms.columns):
        raise InputError(
            "trade_from is accounts, but firm_accounts has neither exports nor imports. Map those "
            "columns under inputs.firm_accounts.columns, or remove trade_from."
        )
    sources = {}
    for name, direction in _FLOWS.items():
        if name in firms.columns and trade_from != "customs":
            sources[name] = "from the accounts"
        elif customs is not None and trade_from != "accounts":
            totals = customs.where(F.col("flow") == direction).groupBy("firm_id", "year")
            totals_by_firm = totals.agg(F.sum("value").alias(name))
            firms = firms.drop(name).join(totals_by_firm, FIRM_YEAR, "left")
            sources[name] = "from customs"
        else:
            firms = firms.withColumn(name, F.lit(None).cast("double"))
            sources[name] = "have no source and are zero"
    note = "; ".join(f"{name} {source}" for name, source in sources.items())
    flow.note("firm_accounts", "exports and imports added", note.capitalize())
    return firms


def select_sample(
    firms: DataFrame,
    years: Collection[int],
    sectors: Sectors,
    options: NetworkOptions,
    flow: SampleFlow,
    context: Context,
) -> DataFrame:
    """The firms that pass every rule, with `factor_cost`: wages and any cost of capital."""
    # The paper asks for capital and assets in some year, and not in each.
    for name in ("capital", "total_assets"):
        if name in firms.columns:
            firms = firms.withColumn(
                f"peak_{name}", F.max(name).over(Window.partitionBy("firm_id"))
            )
    rules = _rules(firms.columns, years, sectors, options)
    firms = context.materialise(firms)
    sample = flow.keep(
        firms, "firm_accounts", {step: rule for step, rule, _ in rules}, value="sales"
    )
    flow.require_rows("firm_accounts", {step: fix for step, _, fix in rules})
    return sample.withColumn("factor_cost", _factor_cost(sample, options))


def _rules(
    columns: Collection[str], years: Collection[int], sectors: Sectors, options: NetworkOptions
) -> list[tuple[str, Column | str, str]]:
    """Each rule's name, its condition or why it is skipped, and the fix if it drops everything."""

    def if_given(name: str, rule: Column) -> Column | str:
        return rule if name in columns else f"firm_accounts has no {name}"

    rules: list[tuple[str, Column | str, str]] = [
        ("is in a year with b2b records", F.col("year").isin(*years), f"b2b has {listing(years)}."),
        (
            "has a NACE Rev. 2 code" if options.nace else "has a sector",
            present("sector"),
            "Check the column sector, and set nace: true only for NACE Rev. 2 codes.",
        ),
    ]
    if excluded := _excluded(sectors, options):
        outside = ~F.col("sector").isin(*excluded)
        rules.append(("is not in an excluded sector", outside, "Shorten exclude_sectors."))
    rules += [
        ("has positive sales", positive(F.col("sales")), "Check the column sales."),
        ("has a positive labour cost", positive(F.col("labor_cost")), "Check labor_cost."),
    ]
    if (least := options.min_employees) is not None:
        rule = if_given("employees", F.col("employees") >= least)
        rules.append((f"has {least:g} or more employees", rule, "Lower min_employees."))
    if (least := options.min_capital) is not None:
        rule = if_given("capital", F.col("peak_capital") > least)
        rules.append((f"has capital above {least:g} in some year", rule, "Lower min_capital."))
    rule = if_given("total_assets", F.col("peak_total_assets") > 0)
    return [*rules, ("has positive total assets in some year", rule, "Check total_assets.")]


def _excluded(sectors: Sectors, options: NetworkOptions) -> Sequence[str]:
    if options.exclude_sectors is None:
        return NOT_PRIVATE_NON_FINANCIAL if options.nace else ()
    require_sectors("exclude_sectors", options.exclude_sectors, sectors.names)
    return options.exclude_sectors


def require_sectors(option: str, named: Collection[str], known: Collection[str]) -> None:
    if unknown := [name for name in named if name not in known]:
        raise ConfigError(
            f"jobs.network.{option} names the sector '{unknown[0]}', which is not among those of "
            f"the firms. {suggest(unknown[0], known)}"
        )


def _factor_cost(sample: DataFrame, options: NetworkOptions) -> Column:
    """The wage bill, with the cost of capital in either of online appendix 3.3's two ways."""
    if options.capital_cost == "none":
        return F.col("labor_cost")
    if options.capital_cost == "labor_share":
        return F.col("labor_cost") / options.labor_share
    rates = options.interest_rate
    if isinstance(rates, dict):
        years = {row["year"] for row in sample.select("year").distinct().collect()}
        if missing := sorted(years - set(rates)):
            raise ConfigError(
                f"jobs.network.interest_rate has no rate for {listing(missing)}. Add each year of "
                "the sample, or give one rate for all."
            )
        rate = F.coalesce(*(F.when(F.col("year") == year, rates[year]) for year in years))
    else:
        rate = F.lit(rates)
    user_cost = F.greatest(rate + options.depreciation, F.lit(0.0))
    return F.col("labor_cost") + user_cost * F.greatest(or_zero("capital"), F.lit(0.0))


@dataclass(frozen=True)
class Imports:
    frame: DataFrame
    """By firm_id, year, country, product and unit: value, quantity, sector and industry."""
    level: str | None
    """`industry` or `sector`: the finest at which products match domestic sellers, if any."""


def imports_by_product(
    customs: DataFrame | None,
    products: DataFrame | None,
    sample: DataFrame,
    sectors: Sectors,
    flow: SampleFlow,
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
    members = broadcast_if_small(members, flow.size("firm_accounts").rows)
    records = flow.keep(customs.join(members, FIRM_YEAR, "left"), "customs", rules)
    if not flow.size("customs").rows:
        return None
    # A unit value must come only from records that have a quantity, of the same sign as the value.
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
    flow.record("customs", step, flow.size("customs"), everything, note)
    return Imports(imports, level if placed.rows else None)


def _place_products(
    imports: DataFrame, products: DataFrame | None, sectors: Sectors
) -> tuple[DataFrame, str | None]:
    """The imports with each product's sector and industry, and the finer level that matches."""
    if products is None or "industry" not in products.columns:
        unknown = F.lit(None).cast("string")
        return imports.withColumns({"sector": unknown, "industry": unknown}), None
    products = prepare(products, PRODUCTS)
    codes = products.groupBy("product").agg(F.min(text_or_null(products, "industry")).alias("code"))
    places = sectors.of_products(
        [row[0] for row in codes.select("code").dropna().distinct().collect()]
    )
    finer = any(industry in sectors.of_industry for _, industry in places.values())
    placed = with_sectors(codes, places).withColumnRenamed("finer", "industry")
    return imports.join(F.broadcast(placed), "product", "left"), "industry" if finer else "sector"
