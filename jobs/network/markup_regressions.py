"""Equation 3: markups on market shares and input shares (2.3 and online appendix 1.5)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from ...schemas.errors import LimitError
from ...schemas.estimates import Estimate
from ...schemas.jobs.network import NetworkOptions
from ...schemas.statuses import OK, TOO_LARGE
from ...udfs.network.supplier_ranks import relationship_ages
from ...udfs.stats.regression import Fit, Regression
from ..shared.context import Context, log
from ..shared.frames import number, positive, require_columns
from ..shared.regression import regress
from ..shared.sample_flow import SampleFlow
from .input_shares import Network
from .spark_expressions import FIRM_YEAR, present, text_or_null
from .vat_records import VatGroups, control_columns

TRIM = 0.01
"""The share dropped at each end of the outcome, as in the notes to the paper's tables."""
Deviations = Mapping[str, Mapping[str, float]]
"""By case and column. A case is one of several stacked samples that share a formula."""

_PRODUCTION = "production_markups"
_MAIN = "main"
_MEASURES = ("industry", "all_inputs", "with_imports", "mean", "median")
"""Of the average input share (online appendix 1.5.5)."""
_SECOND_DEGREE = "input_share_second_degree"
# The regressors beside the market share, and what follows the fixed effects. The instrument is that
# of online appendix 1.5.2.
_MAIN_FORMS = {"ols": (["input_share"], ""), "iv": ([], " | input_share ~ log(rival_sales)")}
_OTHER_FORMS: dict[str, tuple[list[str], str]] = {
    "market_share_only": ([], ""),
    "second_degree": (["input_share", _SECOND_DEGREE], ""),
}
_FURTHER_CONTROLS = {
    "age": ("years_in_sample", "relationship_age"),
    "buyer_size": ("buyers_purchases",),
    "final_demand": ("final_sales_share", "final_demand_share"),
}
"""Table 7 of the online appendix. Cases share a formula, so these go by the names in `_SLOTS`."""
_SLOTS = ("further_0", "further_1")


def read_production(
    frame: DataFrame | None, groups: VatGroups, flow: SampleFlow
) -> DataFrame | None:
    """One markup a firm and year: revenue over the cost that its products' markups imply."""
    if frame is None:
        return None
    require_columns(frame, _PRODUCTION, ["firm_id", "year", "markup"])
    narrow = frame.select(
        text_or_null(frame, "firm_id").alias("firm_id"),
        number("year").cast("int").alias("year"),
        number("markup").alias("markup"),
        (number("revenue") if "revenue" in frame.columns else F.lit(1.0)).alias("revenue"),
        (F.col("status") if "status" in frame.columns else F.lit(OK)).alias("status"),
    )
    usable = {"has a markup with status ok": (F.col("status") == OK) & positive(F.col("markup"))}
    rows = groups.to_firms(flow.keep(narrow, _PRODUCTION, usable, value="revenue"), "firm_id")
    revenue = F.when(positive(F.col("revenue")), F.col("revenue"))
    weighted = F.sum(revenue) / F.sum(revenue / F.col("markup"))
    # Without any revenue, a firm's products weigh alike.
    markup = F.coalesce(weighted, 1 / F.avg(1 / F.col("markup")))
    return rows.groupBy("firm_id", "year").agg(markup.alias("production"))


def markups_on_shares(
    network: Network,
    production: DataFrame | None,
    sector_sigmas: Mapping[str, float],
    options: NetworkOptions,
    flow: SampleFlow,
    context: Context,
) -> list[Estimate]:
    """Equation 3: Table 2, and Tables 4 and 6 to 13 of the online appendix."""
    context.progress("Regressing markups on input shares")
    everything = options.evidence == "all"
    # Each control's column, and the name under which it is reported.
    standard = ["suppliers", "buyers", "employees", "total_assets"]
    names = {name: name for name in standard if name in network.firms.columns}
    names |= {c: name for c, name in control_columns(options.controls).items() if name not in names}
    splits = _by_substitutability(sector_sigmas)
    if not splits:
        flow.skip("firm_accounts", "equation 3 by substitutability", "no sectors' sigmas differ")
    firms = _with_further_controls(network, context)
    stacked = _markup_cases(firms, production, list(names), everything, splits)
    stacked = context.materialise(stacked)
    spread = deviations(stacked, ["market_share", "input_share", _SECOND_DEGREE, *names, *_SLOTS])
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
            # The other measures, controls and samples are tried only in plain least squares.
            cases, slots = (spread, _SLOTS if controls else ()) if form == "ols" else (main, ())
            cases = {c: cases[c] for c in cases if slots or c.split()[1] not in _FURTHER_CONTROLS}
            regressors = " + ".join([*shares, "market_share", *controls, *slots])
            regression = Regression.parse(
                f"markup ~ {regressors} | {effects}{instrument}", cluster=["sector^year"], trim=TRIM
            )
            for case, fitted in fit_cases(stacked, regression, cases, context).items():
                sample, measure = case.split()
                model = f"markup_{form if measure == _MAIN else measure}_{specification}"
                terms = names | dict(zip(_SLOTS, _FURTHER_CONTROLS.get(measure, ()), strict=False))
                rows += [
                    replace(row, model=model, sample=sample, term=terms.get(row.term, row.term))
                    for row in fitted
                    if row.term in terms or row.term not in _SLOTS
                ]
    return rows


def _by_substitutability(sigmas: Mapping[str, float]) -> dict[str, list[str]]:
    """The sectors in the first and the fourth quartile of sigma (online appendix, Table 8)."""
    low, high = np.quantile(list(sigmas.values()) or [0], [0.25, 0.75])
    if low == high:
        return {}
    return {
        "low_sigma": [sector for sector, sigma in sigmas.items() if sigma <= low],
        "high_sigma": [sector for sector, sigma in sigmas.items() if sigma >= high],
    }


def _with_further_controls(network: Network, context: Context) -> DataFrame:
    """Ages are counted from the first year in the sample, as the inputs have no dates of birth."""
    firms = network.firms.withColumns(
        {
            "years_in_sample": F.col("year") - F.min("year").over(Window.partitionBy("firm_id")),
            "buyers_purchases": F.col("network_sales") + F.col("rival_sales"),
            "final_sales_share": F.col("final_sales") / F.col("sales"),
        }
    )
    if len(network.links_by_year) == 1:
        return firms.withColumn("relationship_age", F.lit(0.0))
    # Hashes stand in for the ids, which would be much slower to send and to sort.
    links = network.links.select(
        F.xxhash64("seller_id").alias("seller"), F.xxhash64("buyer_id").alias("buyer"), "year"
    )
    sellers = context.group(links, ["seller"], rows=sum(network.links_by_year.values()))
    ages = sellers.as_pandas().map(
        relationship_ages, "seller bigint, year int, relationship_age double"
    )
    return firms.withColumn("seller", F.xxhash64("firm_id")).join(ages, ["seller", "year"], "left")


def _markup_cases(
    firms: DataFrame,
    production: DataFrame | None,
    controls: list[str],
    all_measures: bool,
    splits: Mapping[str, list[str]],
) -> DataFrame:
    """A copy of the sellers for each kind of markup, measure of input shares, and variation."""
    firms = firms.withColumnRenamed("accounting_markup", "accounting")
    if production is not None:
        firms = firms.join(production, FIRM_YEAR, "left")

    def case(outcome: str, name: str) -> Column:
        markup = F.col(outcome)
        if name in splits:
            markup = F.when(F.col("sector").isin(*splits[name]), markup)
        further = [*map(F.col, _FURTHER_CONTROLS.get(name, ())), F.lit(0), F.lit(0)]
        return F.struct(
            F.lit(f"{outcome} {name}").alias("case"),
            markup.alias("markup"),
            F.col(f"input_share_{name}" if name in _MEASURES else "input_share").alias(
                "input_share"
            ),
            F.col("industry_market_share" if name == "industry" else "market_share").alias(
                "market_share"
            ),
            *(each.cast("double").alias(slot) for slot, each in zip(_SLOTS, further, strict=False)),
        )

    cases = [
        case(outcome, measure)
        for outcome in ("accounting", "production")
        if outcome in firms.columns
        for measure in (_MAIN, *(_MEASURES if all_measures else ()))
    ]
    cases += [case("accounting", name) for name in (*_FURTHER_CONTROLS, *splits)]
    # `concat_ws` skips nulls, so a firm with no industry has its sector's fixed effect.
    market = F.concat_ws("\t", "sector", "industry").alias("market")
    shared = ["firm_id", "year", "sector", "rival_sales", _SECOND_DEGREE, *controls]
    return firms.select(*shared, market, F.inline(F.array(*cases))).where(
        present("markup", "input_share")
    )


def deviations(stacked: DataFrame, columns: Sequence[str]) -> Deviations:
    """By `case`, the standard deviation of each column that has one."""
    rows = stacked.groupBy("case").agg(*(F.stddev(name).alias(name) for name in columns)).collect()
    return {row["case"]: {n: row[n] for n in columns if row[n] is not None} for row in rows}


def fit_cases(
    stacked: DataFrame, regression: Regression, spread: Deviations, context: Context
) -> dict[str, list[Estimate]]:
    """The rows of each case in `spread`, with `per_sd`: the paper's X-standardised coefficient."""
    rows = stacked.where(F.col("case").isin(*spread))
    try:
        fits = regress(rows, regression, context, F.col("case"))
    except LimitError as error:
        log.warning("A regression was not fitted. %s", error)
        fits = dict.fromkeys(spread, Fit.failed(regression.equation.terms, TOO_LARGE, 0))
    return {
        case: [_per_sd(row, spread[case]) for row in fit.estimates(model="")]
        for case, fit in fits.items()
    }


def _per_sd(row: Estimate, spread: Mapping[str, float]) -> Estimate:
    if row.term not in spread or row.estimate is None:
        return row
    return replace(row, diagnostics={**row.diagnostics, "per_sd": row.estimate * spread[row.term]})
