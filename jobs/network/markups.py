"""Markups on each pair, on final sales and on exports (equations 15 to 20)."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from ...schemas import table
from ...schemas.jobs.network import FIRMS, MARKUPS, NetworkOptions
from ...schemas.statuses import OK
from ...udfs.network.demand import final_elasticity, markup, pair_elasticity
from ...udfs.network.inference import NO_NUMBER, WORST_FIRST, statuses
from ...udfs.network.residuals import COMMON
from ..shared.frames import conform, divide, finite, from_rows
from .columns import ROUNDING, or_zero
from .model import Model
from .shares import Network

# A number's grade is the position here of the worst status among the elasticities that it uses.
_STATUSES = (OK, *reversed(WORST_FIRST))
_NO_NUMBER_FROM = min(map(_STATUSES.index, NO_NUMBER))
_SECTORS = table.Table(
    "",
    "",
    (
        table.Column("sector", "string", ""),
        table.Column("sigma_sector", "double", ""),
        table.Column("sector_grade", "int", ""),
    ),
)


def price_links(network: Network, model: Model, options: NetworkOptions) -> DataFrame:
    """The links of the model's year, or of all years, with `markup` and `grade`."""
    known, grades = model.solution.baseline.elasticities, _grades(model)
    rows = zip(model.sectors, known.sigma_sector, grades[COMMON:], strict=True)
    sectors = from_rows(
        network.links.sparkSession,
        _SECTORS,
        (dict(zip(_SECTORS.names, row, strict=True)) for row in rows),
    )
    links = network.links.where(_applies(model, options))
    links = links.join(F.broadcast(sectors), "sector", "left")
    # A sector with no firm in the model's year has no sigma. Only a sole supplier can do without.
    links = links.fillna({"sigma_sector": known.rho, "sector_grade": _NO_NUMBER_FROM})
    share, sector_share = F.col("input_share"), F.col("sector_share")
    elasticity = pair_elasticity(
        share, sector_share, F.col("sigma_sector"), known.rho, known.eta, known.cournot
    )
    grade = F.greatest(
        F.when(1 - share > ROUNDING, F.col("sector_grade")),
        F.when(1 - sector_share > ROUNDING, grades[1]),
        F.lit(grades[2]),
    )
    return links.withColumns({"markup": markup(elasticity), "grade": grade})


def of_pairs(priced: DataFrame) -> DataFrame:
    columns = {"markup": _if_known(F.col("markup")), "status": _status()}
    return conform(priced.withColumns(columns), MARKUPS)


def of_firms(
    network: Network, priced: DataFrame, model: Model, options: NetworkOptions
) -> DataFrame:
    """Each firm's average markups, and the cost residual of equation 27."""
    known = model.solution.baseline.elasticities
    sold = priced.groupBy(F.col("seller_id").alias("firm_id"), "year").agg(
        F.sum(F.col("value") / F.col("markup")).alias("link_cost"), F.max("grade").alias("grade")
    )
    stages = model.by_firm({"upstreamness": model.solution.upstreamness})
    firms = network.firms.join(sold, ["firm_id", "year"], "left")
    firms = firms.join(stages, ["firm_id", "year"], "left")
    grade = F.greatest("grade", F.lit(_grades(model)[0]))
    firms = firms.withColumn("grade", F.when(_applies(model, options), grade))

    share = F.col("final_demand_share")
    # The households' only supplier has no finite markup, so its final sales cost nothing.
    on_final = F.when(share < 1, markup(final_elasticity(share, known.sigma, known.cournot)))
    on_exports = F.lit(markup(known.sigma))
    final_cost = F.coalesce(F.col("final_sales") / on_final, F.lit(0.0))
    model_cost = or_zero("link_cost") + final_cost + F.col("exports") / on_exports
    markups = {
        "markup": divide(F.col("sales"), model_cost),
        "network_markup": divide(F.col("network_sales"), F.col("link_cost")),
        "final_markup": on_final,
        "export_markup": on_exports,
        "cost_residual": 1 - model_cost / F.col("cost"),
    }
    columns = {name: _if_known(value) for name, value in markups.items()}
    status = F.coalesce(_status(), F.lit("other_year"))
    return conform(firms.withColumns({**columns, "status": status}), FIRMS)


def _applies(model: Model, options: NetworkOptions) -> Column:
    return F.lit(True) if options.all_years else F.col("year") == model.year


def _grades(model: Model) -> list[int]:
    found = statuses(model.solution, model.problem)
    return [_STATUSES.index(status) if status in _STATUSES else 0 for status in found]


def _if_known(value: Column) -> Column:
    return F.when(F.col("grade") < _NO_NUMBER_FROM, finite(value))


def _status() -> Column:
    return F.coalesce(*(F.when(F.col("grade") == n, name) for n, name in enumerate(_STATUSES)))
