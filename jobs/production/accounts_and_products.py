"""The two tables of microdata, cleaned and in the estimators' terms: logs, prices and shares."""

from collections.abc import Mapping
from functools import reduce
from operator import and_

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import InputError, listing
from ...schemas.jobs.production import ProductionOptions
from ...udfs.production.specification import Roles
from ...udfs.shared import blocks
from ..shared.context import Context
from ..shared.frames import col, divide, finite, number, positive, text
from ..shared.sample_flow import SampleFlow, sizes
from ..shared.screen import with_gross_errors

FIRM_YEAR = ["firm_id", "year"]
_PRODUCT_YEAR = ["firm_id", "product", "year"]
_LABELS = ("sector", "industry")
_LARGEST_LOG = 100  # no amount of money is e to this power, so a larger number is a level


def clean_accounts(
    accounts: DataFrame,
    variables: Mapping[str, Column],
    options: ProductionOptions,
    context: Context,
    flow: SampleFlow,
) -> DataFrame:
    """One row a firm and year, with the logs of the inputs, `variables` and `gross_error`."""
    _require_logs(accounts, options)
    copy = _copy_number(accounts)
    rules = {
        "has a firm and a year": _has_all(FIRM_YEAR),
        "is not a copy of another row": F.col("_copy") == 1,
    }
    fixes = {}
    for name in options.account_columns:
        amount = number(name)
        step = f"has {name}" if options.in_logs else f"{name} is positive"
        rules[step] = F.abs(amount) < _LARGEST_LOG if options.in_logs else positive(amount)
        fixes[step] = f"Check that {name} holds numbers, and set in_logs only if they are logs."
    for name, index in options.deflators.items():
        if name in options.account_columns:
            rules[f"the price index {index} is positive"] = positive(number(index))

    # Production functions use deflated logs, and shares use nominal amounts.
    roles = Roles.of(options)
    logged = filter(None, (*roles.inputs, roles.proxy))
    columns = {roles.column(name): _log_real(name, options) for name in logged}
    screened = [*columns]
    revenue = number("sales") if "sales" in accounts.columns else None
    if options.method != "dgkp":
        nominal, columns["output"] = _output(options)
        has_sales = options.output_is_quantity and not options.value_added and revenue is not None
        columns["revenue"] = revenue = _nominal("sales", options) if has_sales else nominal
        screened.append("output")
    columns["flexible_cost"] = _flexible_cost(options, revenue)
    if roles.wedges:
        labor, materials = (_cost(name, options, revenue) for name in roles.wedges)
        columns["cost_ratio"] = divide(materials, labor)
    if options.method == "dgkp":
        columns |= _firm_controls(accounts, options)
    elif has_sales:
        rules["revenue is positive"] = positive(columns["revenue"])
    if options.method == "cost_share":
        costs = [_cost(name, options, revenue) for name in options.inputs]
        total = sum(costs[1:], costs[0])
        columns |= {f"cost_share_{at}": divide(cost, total) for at, cost in enumerate(costs)}
    columns |= {name: text(accounts, name) for name in _LABELS if name in accounts.columns}

    marked = accounts.withColumn("_copy", copy)
    marked = marked if revenue is None else marked.withColumn("_value", revenue)
    kept = flow.keep(marked, "firm_accounts", rules, value="_value")
    flow.require_rows("firm_accounts", fixes)
    built = options.output_columns if len(options.output_columns) > 1 else ()
    columns |= {f"_{name}": F.log(number(name)) for name in built}
    rows = kept.select(
        *FIRM_YEAR, *(each.alias(name) for name, each in (columns | dict(variables)).items())
    )
    # For dgkp, revenue is screened with the products, and the first input stands for size.
    size = F.col(screened[0]) if options.method == "dgkp" else F.log("revenue")
    logs = [size, F.log("flexible_cost"), *map(F.col, screened)]
    if built:  # a slip in either part can take value added below zero, where it has no log
        logs = [F.col("_sales"), *logs[1:], F.col("_materials")]
    by = ["sector"] if "sector" in columns else []
    if by and flow.size("firm_accounts").rows > blocks.MAX_GROUP_ROWS:
        for sector, held in rows.groupBy("sector").count().collect():
            blocks.check_group_size(held, f"The sector '{sector}'")
    rows = with_gross_errors(rows, logs, by, options.screen_factor, context)
    return rows.drop("_sales", "_materials")


def _copy_number(accounts: DataFrame) -> Column:
    """Numbers identical rows from one, and refuses rows that contradict each other."""
    by_key = accounts.where(_has_all(FIRM_YEAR)).groupBy(*FIRM_YEAR)
    if by_key.count().where(F.col("count") > 1).isEmpty():
        return F.lit(1)
    # Rows differ if their hashes do, which takes one pass however many columns there are.
    content = F.xxhash64(F.to_json(F.struct(*map(col, accounts.columns))))
    clashing = by_key.agg((F.min(content) != F.max(content)).alias("clash")).where("clash")
    clashes, example = clashing.agg(F.count("*"), F.min(F.struct(*FIRM_YEAR))).collect()[0]
    if clashes:
        raise InputError(
            f"firm_accounts has differing rows for {clashes:,} firm-years, such as firm "
            f"{example['firm_id']} in {example['year']}. Keep one row for each firm and year."
        )
    return F.row_number().over(Window.partitionBy(*FIRM_YEAR).orderBy("year"))


def _require_logs(accounts: DataFrame, options: ProductionOptions) -> None:
    """Refuses levels that were declared to be logs."""
    if not options.in_logs:
        return
    names = options.account_columns
    shares = (F.avg((F.abs(number(name)) >= _LARGEST_LOG).cast("double")) for name in names)
    too_large = accounts.agg(*(each.alias(f"_{at}") for at, each in enumerate(shares))).collect()[0]
    # A few such values are errors, and are dropped. Over 5% (a choice) means a column of levels.
    if levels := [
        name for name, share in zip(names, too_large, strict=True) if (share or 0) > 0.05
    ]:
        raise InputError(
            f"in_logs is set, but many values of {listing(levels)} are {_LARGEST_LOG} or more, "
            "too large for logs. Take logs of those columns, or give every column in levels and "
            "unset in_logs."
        )


def _firm_controls(accounts: DataFrame, options: ProductionOptions) -> dict[str, Column]:
    """The firm's part of z (equation 14), and investment for the selection rule (17)."""
    found = {}
    if "exports" in accounts.columns:
        found["exporter"] = positive(F.col("exports")).cast("double")
    if "location" in accounts.columns:
        found["location"] = F.col("location")
    if "investment" in accounts.columns:
        investment, capital = number("investment"), number(options.state[0])
        # A rate within (-1, 1), since investment can be zero or negative and so has no log.
        rate = divide(investment, F.abs(investment) + capital)
        found["investment_rate"] = F.coalesce(rate, F.lit(0.0))
    return found


def _has_all(names: list[str]) -> Column:
    return reduce(and_, (col(name).isNotNull() for name in names))


def _nominal(name: str, options: ProductionOptions) -> Column:
    return finite(F.exp(number(name))) if options.in_logs else number(name)


def _log_real(name: str, options: ProductionOptions) -> Column:
    """Null unless the amount and its price index are positive."""
    logged = number(name) if options.in_logs else F.log(number(name))
    index = options.deflators.get(name)
    return logged - F.log(number(index)) if index else logged


def _output(options: ProductionOptions) -> tuple[Column, Column]:
    """A firm's nominal output and its deflated log. Built value added is deflated twice."""
    first, *less = options.output_columns
    if not less:
        return _nominal(first, options), _log_real(first, options)
    real = [
        divide(number(name), number(options.deflators[name]))
        if name in options.deflators
        else number(name)
        for name in options.output_columns
    ]
    return number(first) - number(less[0]), F.log(real[0] - real[1])


def _flexible_cost(options: ProductionOptions, revenue: Column | None) -> Column:
    """Nominal spending on the flexible input; null if no column holds it."""
    if options.flexible_share and revenue is not None:
        return _nominal(options.flexible_share, options) * revenue
    name = options.flexible_cost or options.flexible_input
    return _nominal(name, options) if name else F.lit(None).cast("double")


def _cost(name: str, options: ProductionOptions, revenue: Column | None) -> Column:
    """Nominal spending on an input in the year."""
    if name == options.flexible_input:
        return _flexible_cost(options, revenue)
    return _nominal(name, options) * (options.user_cost if name in options.state else 1)


def product_years(
    records: DataFrame,
    variables: Mapping[str, Column],
    options: ProductionOptions,
    context: Context,
    flow: SampleFlow,
) -> DataFrame:
    """One row a firm, product and year, including those that `product_rules` will drop.

    A firm's range and a market's size are measured first: a product without a quantity still makes
    its firm a multi-product one.
    """
    keyed = flow.keep(
        records,
        "firm_products",
        {"has a firm, a product and a year": _has_all(_PRODUCT_YEAR)},
        value="revenue",
    )
    summed = _summed(keyed, variables, options)
    # A product has no cost of its own yet, and a price that is always high is no error.
    revenue, quantity = (F.when(positive(F.col(n)), F.log(n)) for n in ("revenue", "quantity"))
    amounts = [revenue, F.lit(None), quantity]
    factor = 2 * options.screen_factor  # one product's sales swing far more than a firm's
    summed = with_gross_errors(summed, amounts, ["product", "unit"], factor, context)
    firm, market = Window.partitionBy(*FIRM_YEAR), Window.partitionBy("product", "year")
    sales = F.when(F.col("revenue") > 0, F.col("revenue"))
    size = F.sum(F.when(~F.col("gross_error"), sales)).over(market)
    rows = summed.withColumns({"market_share": divide(sales, size)})
    rows = rows.withColumns(
        {
            "n_products": F.count(F.when(F.col("made"), 1)).over(firm).cast("int"),
            "firm_revenue": F.sum(sales).over(firm),
            "output": F.log("quantity"),
            "log_price": F.log("real_revenue") - F.log("quantity"),
        }
    )
    rows = context.materialise(_with_spells(rows))
    after = sizes(rows, [], value="revenue")[0]
    flow.record(
        "firm_products",
        "sum to one row a firm, product and year",
        flow.size("firm_products"),
        after,
    )
    return rows


def product_rules(options: ProductionOptions) -> dict[str, Column]:
    """What a row of `product_years` needs to have a price."""
    rules = {
        "revenue is positive": positive(F.col("revenue")),
        "quantity is positive": positive(F.col("quantity")),
        "quantity is in one unit": F.col("one_unit"),
    }
    if index := options.deflators.get("revenue"):
        rules[f"the price index {index} is positive"] = positive(F.col("real_revenue"))
    return rules


def _summed(
    records: DataFrame, variables: Mapping[str, Column], options: ProductionOptions
) -> DataFrame:
    revenue, quantity = number("revenue"), number("quantity")
    index = options.deflators.get("revenue")
    real = divide(revenue, number(index)) if index else revenue
    unit = F.coalesce(F.col("unit"), F.lit("")) if "unit" in records.columns else F.lit("")
    labels = {name: col(name) for name in _LABELS if name in records.columns}
    return records.groupBy(*_PRODUCT_YEAR).agg(
        F.sum(revenue).alias("revenue"),
        # A sum over only some of the records would give a wrong price.
        *(
            F.when(F.count(each) == F.count(F.coalesce(revenue, quantity)), F.sum(each)).alias(name)
            for name, each in (
                ("real_revenue", real),
                ("quantity", F.when(revenue.isNotNull(), quantity)),
            )
        ),
        ((F.sum(revenue) > 0) | (F.sum(quantity) > 0)).alias("made"),
        F.min(unit).alias("unit"),
        (F.min(unit) == F.max(unit)).alias("one_unit"),
        *(F.min(each).alias(name) for name, each in (labels | dict(variables)).items()),
    )


def _with_spells(rows: DataFrame) -> DataFrame:
    """Whether the firm makes one product next year, and for three years running around this one."""
    products = F.when(F.col("n_products") > 0, F.col("n_products"))
    by_year = Window.partitionBy("firm_id").orderBy("year")
    single = {by: F.max(products).over(by_year.rangeBetween(by, by)) == 1 for by in range(-2, 3)}
    # The year can be the last, the middle or the first of the three.
    runs = [single[first] & single[first + 1] & single[first + 2] for first in (-2, -1, 0)]
    return rows.withColumns(
        {
            "stays_single": single[1].cast("double"),
            "three_years_single": F.coalesce(runs[0] | runs[1] | runs[2], F.lit(False)),
        }
    )
