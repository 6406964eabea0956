"""Firms' average markups on their market shares and input shares (equation 3)."""

from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ....schemas.estimates import Estimate
from ....schemas.jobs.network import NetworkOptions
from ....schemas.statuses import OK
from ....udfs.stats.regression import Regression
from ...shared.context import Context
from ...shared.frames import number, positive, require_columns
from ..accounts import control_columns
from ..columns import present, text
from ..flow import Flow
from ..ownership import Groups
from ..shares import Network
from .fits import TRIM, deviations, fit_cases

_PRODUCTION = "production_markups"
_MAIN = "main"
_MEASURES = ("industry", "all_inputs", "with_imports", "mean", "median")
"""Of the average input share (online appendix 1.5.5)."""
_SECOND_DEGREE = "input_share_second_degree"
# The regressors beside the market share, and what follows the fixed effects.
_MAIN_FORMS = {"ols": (["input_share"], ""), "iv": ([], " | input_share ~ log(rival_sales)")}
_OTHER_FORMS: dict[str, tuple[list[str], str]] = {
    "market_share_only": ([], ""),
    "second_degree": (["input_share", _SECOND_DEGREE], ""),
}


def production_markups(frame: DataFrame | None, groups: Groups, flow: Flow) -> DataFrame | None:
    """One markup a firm and year: revenue over the cost that its products' markups imply."""
    if frame is None:
        return None
    require_columns(frame, _PRODUCTION, ["firm_id", "year", "markup"])
    narrow = frame.select(
        text(frame, "firm_id").alias("firm_id"),
        number("year").cast("int").alias("year"),
        number("markup").alias("markup"),
        (number("revenue") if "revenue" in frame.columns else F.lit(1.0)).alias("revenue"),
        (F.col("status") if "status" in frame.columns else F.lit(OK)).alias("status"),
    )
    usable = {"has a markup with status ok": (F.col("status") == OK) & positive(F.col("markup"))}
    rows = groups.to_firms(flow.keep(narrow, _PRODUCTION, usable, value="revenue"), "firm_id")
    revenue = F.when(positive(F.col("revenue")), F.col("revenue"))
    weighted = F.sum(revenue) / F.sum(revenue / F.col("markup"))
    markup = F.coalesce(weighted, 1 / F.avg(1 / F.col("markup")))
    return rows.groupBy("firm_id", "year").agg(markup.alias("production"))


def markups_on_shares(
    network: Network,
    production: DataFrame | None,
    options: NetworkOptions,
    flow: Flow,
    context: Context,
) -> list[Estimate]:
    """Table 2, and Tables 4, 6 and 9 to 13 of the online appendix."""
    context.progress("Regressing markups on input shares")
    everything = options.evidence == "all"
    standard = ["suppliers", "buyers", "employees", "total_assets"]
    names = {name: name for name in standard if name in network.firms.columns}
    names |= {c: name for c, name in control_columns(options).items() if name not in names}
    stacked = context.materialise(_stack(network, production, list(names), everything))
    spread = deviations(stacked, ["market_share", "input_share", _SECOND_DEGREE, *names])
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
            cases = spread if form == "ols" else main
            for case, fitted in fit_cases(stacked, regression, cases, context).items():
                sample, measure = case.split()
                model = f"markup_{form if measure == _MAIN else measure}_{specification}"
                rows += [
                    replace(row, model=model, sample=sample, term=names.get(row.term, row.term))
                    for row in fitted
                ]
    return rows


def _stack(
    network: Network, production: DataFrame | None, controls: list[str], all_measures: bool
) -> DataFrame:
    """A copy of the sellers for each kind of markup and each measure of input shares."""
    firms = network.firms.withColumnRenamed("accounting_markup", "accounting")
    if production is not None:
        firms = firms.join(production, ["firm_id", "year"], "left")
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
    market = F.concat_ws("\t", "sector", "industry").alias("market")
    shared = ["firm_id", "year", "sector", "rival_sales", _SECOND_DEGREE, *controls]
    return firms.select(*shared, market, F.inline(F.array(*cases))).where(
        present("markup", "input_share")
    )
