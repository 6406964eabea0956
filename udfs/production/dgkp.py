"""The production function of one sector, from its single-product firms (section 3.2)."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import special

from ...schemas.jobs.production import PRICE_TERM, TARIFFS, variables_in
from ...schemas.statuses import TOO_FEW_OBSERVATIONS
from ..shared.grouping import Codes, Flags, Floats
from ..stats import probit
from ..stats.panels import GroupEffects
from .corrections import FEWEST_TRANSITIONS, Corrections, mills
from .gmm_moments import Moments, Sample
from .gmm_search import solve
from .regressors import (
    Variables,
    commonest_levels,
    is_text,
    lag_pairs,
    log_inputs,
    orthonormal,
    polynomial,
    project,
    side_by_side,
    standardised,
    year_indicators,
)
from .specification import BUILT_IN, PRICE_VARIABLES, RETURNS, Dgkp, Roles, SectorFit

_RESPOND_TO_PRODUCTIVITY = ("log_price", "market_share")
"""These are instruments only with a lag."""
_MOST_PERSISTENT = 0.9  # a panel is too short for a shock to add up over more than ten years


def fit_products(panel: pd.DataFrame, spec: Dgkp, start: SectorFit | None = None) -> SectorFit:
    """The sector's f and w. A bootstrap replication passes the full sample's fit as `start`."""
    # Section 3.2.1: a firm with one product has no inputs to allocate.
    panel = by_variety(panel, spec)
    complete = Variables(panel, spec.roles).complete([*TARIFFS, *spec.roles.named])
    single = panel[complete & (panel["n_products"] == 1)]
    in_sample = single["three_years_single"].to_numpy(bool)
    counted = SectorFit.sized(single[in_sample])
    if counted.n_firms < spec.fewest_firms(replicating=start is not None):
        return counted

    # The first stage (19) and the selection probit (17) use every single-product year.
    survives = _is_there_next_year(single, panel)
    corrections = Corrections(single, spec, start, stays=survives)
    fitted = first_stage(single, spec, bool(corrections.years.size))
    if spec.expected_shares:
        single = _with_share_at(single, np.exp(fitted - single["output"]))
    staying = _staying_probability(single, spec) if spec.selection_correction else None
    sample, fitted = single[in_sample], fitted[in_sample]
    now, before = lag_pairs(sample)
    if not len(now):
        return replace(counted, status=TOO_FEW_OBSERVATIONS)

    # Equation 12, the input price, and equation 18, the law of motion of productivity.
    groups, variables = GroupEffects(sample["variety"]), Variables(sample, spec.roles)
    controls = _price_controls(sample, spec, groups)
    shifters = variables.matrix([*TARIFFS, "exporter", *spec.roles.controls])[before]
    if staying is not None:
        # The quadratic in the probability is a choice, not from the paper.
        shifters = np.column_stack([shifters, polynomial(staying[in_sample][before, None], 2)])
    # A pair of years in the sample is also one among all single-product years.
    pair = np.zeros(len(single), dtype=int)
    pair[corrections.now] = np.arange(len(corrections.now))
    shifters = np.hstack([shifters, corrections.shifters()[pair[in_sample][now]]])

    # Equations 20 to 22: the innovation in productivity is orthogonal to the instruments.
    instruments = _instruments(sample, spec, controls, now, before)
    output = sample["output"].to_numpy()
    if spec.extended_moments:
        # Where materials do not reveal productivity exactly, the first stage's residual holds some
        # of it, and next year's labour and capital respond. This returns that part to the fit.
        basis = orthonormal(np.column_stack([np.ones(len(now)), instruments]))
        fitted[before] += basis @ ((output - fitted)[before] @ basis)
    data = Sample(
        inputs=log_inputs(sample, spec.roles),
        price_controls=side_by_side(len(sample), *controls.values()),
        fitted=fitted,
        groups=groups,
        firm=sample["firm"].to_numpy(),
        now=now,
        before=before,
        shifters=shifters,
        instruments=instruments,
        shock=(output - fitted)[now],
    )

    left_out = variables.lacking([*BUILT_IN, *spec.roles.named]) + corrections.left_out
    if spec.selection_correction and staying is None:
        left_out.append("the selection correction")
    moments = Moments(data, spec.technology, spec.constant_returns)
    found = solve(replace(counted, left_out=left_out), moments, spec, start, list(controls))
    found = replace(found, diagnostics=found.diagnostics | corrections.diagnostics)
    if start is None and found.usable and spec.bias_intervals:
        return _with_selection_bias(found, single, survives, spec.roles)
    return found


def _with_selection_bias(
    fit: SectorFit, single: pd.DataFrame, survives: Flags, roles: Roles
) -> SectorFit:
    """Where firms close: the bias of the state inputs' elasticities if no correction removed any.

    The thresholds for closing and for adding a product both fall with capital. Between the two,
    productivity falls with capital, which looks like a lower elasticity. The probits remove little
    of that: they lack the capital of firms that have gone, and no firm is far from both thresholds.
    """
    year = single["year"].to_numpy()
    is_open = np.where(np.isin(year + 1, year), survives, np.nan)
    state = single[[roles.column(name) for name in roles.state]].to_numpy(float)
    if not _has_transitions(is_open):
        return fit
    # Truncation moves the mean of a normal innovation by `lift` standard deviations, and leaves the
    # share `kept` of its variance and persistence. Closing cuts from below, adding from above.
    lift, kept = np.zeros(len(year)), 1.0
    for side, stays in ((1, is_open), (-1, single["stays_single"].to_numpy(float))):
        if _has_transitions(stays):
            chance = probit.predict(stays, standardised(state), ~np.isnan(stays))
            index = special.ndtri(chance.clip(1e-15, 1 - 1e-15))
            lift += side * mills(index)
            kept *= 1 - np.mean(mills(index) * (mills(index) + index))
    slopes = np.linalg.lstsq(state - state.mean(axis=0), lift, rcond=None)[0]
    persistence = np.clip(fit.diagnostics["persistence"] / kept, 0, _MOST_PERSISTENT)
    shifts = slopes * fit.diagnostics["innovation_std_dev"] / np.sqrt(kept) / (1 - persistence)
    by_term = zip([*roles.state, RETURNS], [*shifts.tolist(), float(shifts.sum())], strict=True)
    ends = {term: (min(shift, 0.0), max(shift, 0.0)) for term, shift in by_term}
    kinds = ("coefficients", "elasticities")
    return replace(fit, bias={(kind, term): ends[term] for kind in kinds for term in ends})


def _has_transitions(stays: Floats) -> bool:
    return bool(min((stays == 0).sum(), (stays == 1).sum()) >= FEWEST_TRANSITIONS)


def _is_there_next_year(single: pd.DataFrame, panel: pd.DataFrame) -> Flags:
    """With any number of products: adding one is for the selection correction, and is no exit."""
    span = int(panel["year"].max()) + 2
    own, every = (
        rows["firm"].to_numpy() * span + rows["year"].to_numpy() for rows in (single, panel)
    )
    return np.isin(own + 1, every)


def first_stage(panel: pd.DataFrame, spec: Dgkp, year_effects: bool) -> Floats:
    """Output net of measurement error and unforeseen shocks (equation 19).

    A recorded market share contains the very error that is to be removed. With `expected_shares`,
    spending on materials stands in for the firm's own revenue in it.
    """
    if spec.expected_shares:
        panel = _with_share_at(panel, panel["flexible_cost"] / panel["firm_revenue"])
    names = [*PRICE_VARIABLES, *TARIFFS, *spec.roles.controls, *spec.price_variables]
    continuous, indicators = Variables(panel, spec.roles).split(names)
    smooth = np.column_stack([log_inputs(panel, spec.roles), continuous])
    years = [year_indicators(panel)] if year_effects else []
    regressors = np.hstack([polynomial(smooth, spec.first_stage_degree), indicators, *years])
    return project(panel["output"].to_numpy(), regressors, GroupEffects(panel["variety"]))


def _with_share_at(panel: pd.DataFrame, factor: pd.Series) -> pd.DataFrame:
    """The market shares if each row's own revenue, alone, were multiplied by `factor`."""
    share = panel["market_share"]
    return panel.assign(market_share=share * factor / (1 - share + share * factor))


def _staying_probability(single: pd.DataFrame, spec: Dgkp) -> Floats | None:
    """The chance of making one product next year too (equation 17); None if too few firms move."""
    stays = single["stays_single"].to_numpy(float)
    if not _has_transitions(stays):
        return None
    continuous, indicators = Variables(single, spec.roles).split([*BUILT_IN, *spec.roles.controls])
    smooth = polynomial(np.column_stack([log_inputs(single, spec.roles), continuous]), 2)
    return probit.predict(stays, standardised(np.hstack([smooth, indicators])), ~np.isnan(stays))


def _instruments(
    sample: pd.DataFrame,
    spec: Dgkp,
    controls: dict[str, Floats],
    now: Codes,
    before: Codes,
) -> Floats:
    """Y of equation 22: what is known before this year's innovation in productivity."""
    variables, technology = Variables(sample, spec.roles), spec.technology
    inputs = log_inputs(sample, spec.roles)
    inputs -= inputs.mean(axis=0)
    # Materials respond to the innovation, so they enter with a lag. The other inputs do not.
    is_proxy = np.array([name == spec.roles.proxy for name in spec.roles.inputs])
    settled = np.where(is_proxy, inputs[before], inputs[now])
    exogenous = [name for name in spec.price_variables if name not in _RESPOND_TO_PRODUCTIVITY]
    interacted = [variables.matrix([*_RESPOND_TO_PRODUCTIVITY, *TARIFFS])[before]]
    plain = [technology.basis(settled), variables.matrix(exogenous)[now]]
    plain += [values[before] for values in controls.values()]
    if spec.extended_moments:
        interacted.append(variables.matrix(TARIFFS)[now])
        plain.append(technology.basis(inputs[before]))
    shifts = np.hstack([*interacted, variables.named_instruments(now, before)])
    shifts -= shifts.mean(axis=0)
    # Products of these with the inputs, which the terms of B in equation 13 call for.
    if spec.technology.degree > 1 or not spec.extended_moments:
        plain += [shifts * column[:, None] for column in settled.T]
    return side_by_side(len(now), shifts, *plain)


def by_variety(panel: pd.DataFrame, spec: Dgkp) -> pd.DataFrame:
    """Numbers each product and unit, and measures prices from its mean, which removes the unit."""
    if not spec.product_effects:
        return panel.assign(variety=0)
    product, unit = (panel[name].cat.codes.to_numpy(np.int64) for name in ("product", "unit"))
    varieties = GroupEffects(product * (unit.max() + 2) + unit)  # a missing unit has the code -1
    relative = varieties.demean(panel["log_price"].to_numpy())
    return panel.assign(variety=varieties.code, log_price=relative)


def _price_controls(panel: pd.DataFrame, spec: Dgkp, groups: GroupEffects) -> dict[str, Floats]:
    """The terms of w (equation 12) that the intercepts and earlier terms do not already explain.

    Market shares enter in levels: log share less log price is log quantity, the outcome itself.
    """
    variables = Variables(panel, spec.roles)
    numbers: list[str] = []
    indicators: list[str] = []
    for name in spec.price_variables:
        values = variables.get(name)
        if values is not None and is_text(values):
            indicators += [f"{name}={level}" for level in commonest_levels(values)[1:]]
        elif values is not None:
            (indicators if name == "exporter" else numbers).append(name)
    powers = [
        "*".join(names)
        for degree in range(1, spec.price_degree + 1)
        for names in combinations_with_replacement(numbers, degree)
    ]
    kept, basis = {}, np.empty((len(panel), 0))
    for term in [*powers, *indicators]:
        values = _evaluate(term, variables)
        within = groups.demean(values)
        # What is left of a term that the intercepts absorb is rounding error.
        if np.linalg.norm(within) > 1e-8 * np.linalg.norm(values):
            added = orthonormal(within[:, None], beyond=basis)
            if added.size:
                kept[term], basis = values, np.hstack([basis, added])
    return kept


def input_prices(panel: pd.DataFrame, roles: Roles, coefficients: Mapping[str, float]) -> Floats:
    """Each row's w; NaN where it lacks a variable."""
    variables, total = Variables(panel, roles), np.zeros(len(panel))
    for term, value in coefficients.items():
        if term.startswith(PRICE_TERM):
            total += value * _evaluate(term.removeprefix(PRICE_TERM), variables)
    return total


def _evaluate(term: str, variables: Variables) -> Floats:
    """A term of w, which is written `a`, `a*b` or `name=level`."""
    columns = [variables.column(name) for name in variables_in(term)]
    if "=" in term:
        return (columns[0] == term.partition("=")[2]).to_numpy(float)
    return np.prod([column.to_numpy(float) for column in columns], axis=0)
