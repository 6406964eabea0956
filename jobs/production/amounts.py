"""Money columns as nominal levels and as deflated logs, however the user holds them."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from ...schemas.jobs.production import ProductionOptions
from ..shared.frames import divide, finite, number


def nominal(name: str, options: ProductionOptions) -> Column:
    return finite(F.exp(number(name))) if options.in_logs else number(name)


def log_real(name: str, options: ProductionOptions) -> Column:
    """Null unless the amount and its price index are positive."""
    logged = number(name) if options.in_logs else F.log(number(name))
    index = options.deflators.get(name)
    return logged - F.log(number(index)) if index else logged


def output(options: ProductionOptions) -> tuple[Column, Column]:
    """A firm's nominal output and its deflated log. Built value added is deflated twice."""
    first, *less = options.output_columns
    if not less:
        return nominal(first, options), log_real(first, options)
    real = [
        divide(number(name), number(options.deflators[name]))
        if name in options.deflators
        else number(name)
        for name in options.output_columns
    ]
    return number(first) - number(less[0]), F.log(real[0] - real[1])


def flexible_cost(options: ProductionOptions) -> Column:
    """Nominal spending on the flexible input; null if no column holds it."""
    if options.flexible_share:
        return nominal(options.flexible_share, options) * output(options)[0]
    name = options.flexible_cost or options.flexible_input
    return nominal(name, options) if name else F.lit(None).cast("double")


def cost_shares(options: ProductionOptions) -> list[Column]:
    """Each input's share of total cost."""
    costs = [
        flexible_cost(options)
        if name == options.flexible_input
        else nominal(name, options) * (options.user_cost if name in options.state else 1)
        for name in options.inputs
    ]
    return [divide(cost, sum(costs[1:], costs[0])) for cost in costs]
