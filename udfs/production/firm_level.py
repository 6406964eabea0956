"""Production functions from firms' accounts alone (appendix E), one sector at a time."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ...schemas.statuses import (
    INCONSISTENT_INPUTS,
    MISSPECIFIED,
    NOT_IDENTIFIED,
    OK,
    TOO_FEW_FIRMS,
    TOO_FEW_OBSERVATIONS,
    WEAKLY_IDENTIFIED,
    gravest,
)
from ..shared.grouping import Codes, Floats
from .control_function import Estimator, acf, first_stage, least_squares, two_stages, wooldridge
from .corrections import NEEDED, Corrections, explains
from .dynamic_panel import dynamic_panel
from .gmm_search import LARGE_MISFIT, RANK_LEVEL, REJECTED, guarded
from .gnr import gnr
from .regressors import Projection, Variables, log_inputs, polynomial, side_by_side
from .specification import LARGEST_SHARE, FirmLevel, SectorFit, vector, with_returns

_STATIC = ("ols", "cost_share")  # these have no law of motion
_BY_LAGS = ("acf", "dynamic_panel")  # lagged inputs are all that identify their free inputs
_FEWEST_FOR_GMM = 50
"""The usual rule for the number of clusters. With fewer firms these estimates lean towards least
squares, and those that pass the checks of identification lean most."""
_FEWEST_IN_WINDOW = 5  # firms; `min_firms` is for the sector as a whole
_SMALLEST_COST_SHARE = 0.002
"""An input with less of total cost than this is taken to be in other units than the rest."""
_HEADCOUNT = re.compile(r"(log_|ln_)?(hours(_worked)?|employees|employment|workers|headcount|fte)")

Refit = Callable[[Codes], SectorFit]
"""A fit as a function of the number of times that each firm is drawn."""


def fit_firms(panel: pd.DataFrame, spec: FirmLevel) -> SectorFit:
    """The sector's f over all years, and under `window` for each year too."""
    sample = panel[Variables(panel, spec.roles).complete(spec.roles.named)]
    pooled = _fit(sample, spec, spec.min_firms)
    if not spec.window or pooled.status == TOO_FEW_FIRMS:
        return pooled
    spans, fewest = _windows(sample, spec), min(spec.min_firms, _FEWEST_IN_WINDOW)
    fits = {
        span: guarded(partial(_fit, _within(sample, span), spec, fewest))
        for span in set(spans.values())
    }
    return replace(pooled, by_year={year: fits[span] for year, span in spans.items()})


def refit_firms(panel: pd.DataFrame, spec: FirmLevel, start: SectorFit) -> Refit:
    """The same for bootstrap draws, which weight the rows: that is quicker than copying them."""
    sample = panel[Variables(panel, spec.roles).complete(spec.roles.named)]
    pooled, spans = _refit(sample, spec, start), _windows(sample, spec) if start.by_year else {}
    starts = {span: start.by_year[year] for year, span in spans.items()}
    refits = {span: _refit(_within(sample, span), spec, own) for span, own in starts.items()}

    def refit(drawn: Codes) -> SectorFit:
        fits = {span: each(drawn) for span, each in refits.items()}
        return replace(pooled(drawn), by_year={year: fits[span] for year, span in spans.items()})

    return refit


def _windows(sample: pd.DataFrame, spec: FirmLevel) -> dict[int, tuple[int, int]]:
    """For each year, the first and last of the years around it, with those that serve as lags.

    At the ends of the panel a window keeps its length, and is no longer centred.
    """
    deep = spec.method == "dynamic_panel" or (
        spec.method == "wooldridge" and spec.roles.proxy in spec.roles.inputs
    )
    lags, years = 0 if spec.method in _STATIC else 1 + deep, np.unique(sample["year"])
    last = np.maximum(years + (spec.window - 1) // 2, years[0] + lags + spec.window - 1)
    ends = zip(years.tolist(), np.minimum(last, years[-1]).tolist(), strict=True)
    return {year: (end - spec.window + 1 - lags, end) for year, end in ends}


def _within(sample: pd.DataFrame, span: tuple[int, int]) -> pd.DataFrame:
    return sample[sample["year"].between(*span)]


def _fit(sample: pd.DataFrame, spec: FirmLevel, fewest_firms: int) -> SectorFit:
    counted = SectorFit.sized(sample)
    if counted.n_firms < fewest_firms:
        return counted
    left_out = Variables(sample, spec.roles).lacking(spec.roles.named)
    estimator, corrections = _estimator(sample, spec, None)
    found = _completion(sample, spec)(estimator(replace(counted, left_out=left_out), None, None))
    if spec.method in ("cost_share", "gnr") and _mixes_units(sample, spec, found):
        return found.judged(INCONSISTENT_INPUTS)
    if corrections is None:
        return found
    backwards = special.ndtr(found.diagnostics.get("exit_t", 0.0)) < NEEDED
    if backwards and spec.method == "gnr" and spec.exit_correction is None:
        # Selection gives the Mills ratio a positive coefficient. With a negative one it stands in
        # for last year's inputs, and only takes from gnr's instruments, which are this year's.
        return _fit(sample, replace(spec, exit_correction=False), fewest_firms)
    diagnostics = found.diagnostics | corrections.diagnostics
    if found.coefficients and spec.gross_output and spec.method not in (*_STATIC, "gnr"):
        diagnostics["variation_p_value"] = _beyond_productivity(sample, spec, corrections)
        if diagnostics["variation_p_value"] > RANK_LEVEL:
            found = found.judged(NOT_IDENTIFIED)
        elif found.usable and _trusts_an_input(spec):
            diagnostics |= _proxy_misfit(sample, spec, corrections)
            if (
                diagnostics["proxy_p_value"] < REJECTED
                and diagnostics["proxy_misfit"] > LARGE_MISFIT
            ):
                found = found.judged(MISSPECIFIED)
    if found.status == NOT_IDENTIFIED and spec.year_effects is None and corrections.years.size:
        # What all firms share, such as the price of materials, may be all that moves the input.
        # That identifies f unless they share shocks to productivity, which few years cannot show.
        plain = _fit(sample, replace(spec, year_effects=False), fewest_firms)
        if plain.usable:
            return plain.judged(gravest([plain.status, WEAKLY_IDENTIFIED]))
    if found.status == OK and spec.method in _BY_LAGS and counted.n_firms < _FEWEST_FOR_GMM:
        found = found.judged(WEAKLY_IDENTIFIED)
    return replace(found, diagnostics=diagnostics, left_out=[*left_out, *corrections.left_out])


def _refit(sample: pd.DataFrame, spec: FirmLevel, start: SectorFit) -> Refit:
    if not start.usable:
        return lambda _: SectorFit(start.status)
    estimator, completed = _estimator(sample, spec, start)[0], _completion(sample, spec)
    firm = sample["firm"].to_numpy()
    present = np.unique(firm)

    def refit(drawn: Codes) -> SectorFit:
        times = drawn[firm].astype(float)
        firms = int(drawn[present].sum())
        counted = SectorFit(TOO_FEW_FIRMS, n_obs=int(times.sum()), n_firms=firms)
        if counted.n_firms < 2:
            return counted
        return guarded(lambda: completed(estimator(counted, times, start), times))

    return refit


def _estimator(
    sample: pd.DataFrame, spec: FirmLevel, start: SectorFit | None
) -> tuple[Estimator, Corrections | None]:
    if spec.method == "cost_share":
        return _cost_shares(sample, spec), None
    corrections = Corrections(sample, spec, start)
    if spec.method != "ols" and not len(corrections.now):
        return lambda counted, *_: replace(counted, status=TOO_FEW_OBSERVATIONS), None
    methods = {"acf": acf, "lp": two_stages, "op": two_stages, "wooldridge": wooldridge}
    methods |= {"ols": least_squares, "gnr": gnr, "dynamic_panel": dynamic_panel}
    return methods[spec.method](sample, spec, corrections), corrections


def _cost_shares(sample: pd.DataFrame, spec: FirmLevel) -> Estimator:
    """Under constant returns, each input's elasticity is its mean share of total cost."""
    names = spec.roles.inputs
    shares = sample[[f"cost_share_{at}" for at in range(len(names))]].to_numpy(float)

    def fit(counted: SectorFit, times: Floats | None, _: SectorFit | None) -> SectorFit:
        means = shares.mean(axis=0) if times is None else times @ shares / counted.n_obs
        found = dict(zip(names, means.tolist(), strict=True))
        return replace(counted, status=OK, coefficients=found, n_identifying=counted.n_obs)

    return fit


def _mixes_units(sample: pd.DataFrame, spec: FirmLevel, fit: SectorFit) -> bool:
    """For the methods that read elasticities off shares: whether some amount is not money."""
    share = (sample["flexible_cost"] / sample["revenue"]).median()
    if spec.method == "gnr":
        return not _SMALLEST_COST_SHARE < share < LARGEST_SHARE
    paid = [name for name in spec.roles.inputs if name != spec.roles.flexible]
    if any(_HEADCOUNT.fullmatch(name.lower()) for name in paid):
        return True
    cost_over_revenue = share / fit.elasticities.get(str(spec.roles.flexible), np.nan)
    tiny = min(fit.elasticities.values()) < _SMALLEST_COST_SHARE
    return bool(tiny or cost_over_revenue > 2 * LARGEST_SHARE)


def _beyond_productivity(sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections) -> float:
    """The p-value for the hypothesis that nothing but productivity moves the flexible input.

    The inputs then reveal productivity, so what they leave of output is a shock that nothing
    predicts, and gross output is not identified (Gandhi, Navarro and Rivers, 2020, theorem 1).
    """
    now, before, variables = corrections.now, corrections.before, Variables(sample, spec.roles)
    inputs, output = log_inputs(sample, spec.roles), sample["output"].to_numpy()
    known = np.hstack([polynomial(inputs, 3), corrections.years])
    earlier = np.column_stack([inputs, Projection(known).net(output)])[before]
    others = variables.matrix([*spec.roles.controls, *filter(None, [spec.roles.proxy])])[now]
    tested = side_by_side(len(now), earlier, others, variables.named_instruments(now, before))
    return explains(tested, output[now], known[now])[1]


def _trusts_an_input(spec: FirmLevel) -> bool:
    """Whether the estimate needs an input to reveal productivity exactly."""
    return spec.method in ("lp", "wooldridge") and spec.roles.proxy in spec.roles.inputs


def _proxy_misfit(
    sample: pd.DataFrame, spec: FirmLevel, corrections: Corrections
) -> dict[str, float]:
    """If the proxy and controls reveal productivity, last year cannot predict what they leave."""
    now, first = corrections.now, first_stage(sample, spec, corrections.years)
    residual = first.net(sample["output"].to_numpy())
    earlier = np.column_stack([log_inputs(sample, spec.roles), residual])[corrections.before]
    statistic, p_value = explains(earlier, sample["output"].to_numpy()[now], first.basis.T[now])
    return {"proxy_p_value": p_value, "proxy_misfit": statistic / len(now)}


def _completion(sample: pd.DataFrame, spec: FirmLevel) -> Callable[..., SectorFit]:
    """Adds to a fit its mean elasticities, and the constant that makes mean productivity zero."""
    technology = spec.technology
    basis = technology.basis(log_inputs(sample, spec.roles))
    data = np.column_stack([sample["output"], basis])

    def completed(found: SectorFit, times: Floats | None = None) -> SectorFit:
        if not found.coefficients:
            return replace(found, elasticities={})
        means = data.mean(axis=0) if times is None else times @ data / found.n_obs
        beta = vector(found.coefficients, technology.terms)
        beta[0] += means[0] - means[1:] @ beta
        return replace(
            found,
            coefficients=dict(zip(technology.terms, beta.tolist(), strict=True)),
            elasticities=with_returns(spec.roles.inputs, technology.derivatives @ beta @ means[1:]),
        )

    return completed
