"""The firm-years in the sample (section 2.1), and the cost of their labour and capital."""

from collections.abc import Collection, Mapping, Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import ConfigError, EmptySampleError, listing, suggest
from ...schemas.jobs.network import NetworkOptions
from ...udfs.network.nace import NOT_PRIVATE_NON_FINANCIAL
from ..shared.context import Context
from ..shared.frames import positive
from .columns import or_zero, present
from .flow import Flow
from .sectors import Sectors

TABLE = "firm_accounts"


def select_sample(
    firms: DataFrame,
    years: Sequence[int],
    sectors: Sectors,
    options: NetworkOptions,
    flow: Flow,
    context: Context,
) -> DataFrame:
    """The firms that pass every rule, with `factor_cost`: wages and any cost of capital."""
    for name in ("capital", "total_assets"):
        if name in firms.columns:
            firms = firms.withColumn(
                f"peak_{name}", F.max(name).over(Window.partitionBy("firm_id"))
            )
    rules = _rules(firms.columns, years, sectors, options)
    firms = context.materialise(firms)
    sample = flow.keep_or_skip(firms, TABLE, {step: rule for step, rule, _ in rules}, "sales")
    flow.require_rows(TABLE, {step: fix for step, _, fix in rules})
    return sample.withColumn("factor_cost", _factor_cost(sample, options))


def _rules(
    columns: Collection[str], years: Sequence[int], sectors: Sectors, options: NetworkOptions
) -> list[tuple[str, Column | str, str]]:
    """Each rule's name, its condition or why it is skipped, and the fix if it drops everything."""

    def if_given(name: str, rule: Column) -> Column | str:
        return rule if name in columns else f"{TABLE} has no {name}"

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
    """Online appendix 3.3."""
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


def choose_year(links_by_year: Mapping[int, int], options: NetworkOptions) -> int:
    if options.year is None:
        return max(links_by_year)
    if options.year not in links_by_year:
        raise EmptySampleError(
            f"No two firms in the sample trade in {options.year}. Set jobs.network.year to one "
            f"of {listing(sorted(links_by_year), most=40)}, or remove it to take the latest."
        )
    return options.year
