"""Markups, as the flexible input's output elasticity over its share of revenue (equation 5).

Products take two passes: `net_output` on each sector, then `product_markups` on whole firms, whose
products can lie in several sectors. Firms take one, `firm_markups`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ...schemas.jobs.production import MARKUPS, TARIFFS
from ...schemas.statuses import (
    INCOMPLETE_FIRM,
    MISSING_CONTROL,
    NO_ALLOCATION,
    NO_COST_SHARE,
    NO_MARKUPS,
    NONPOSITIVE_ELASTICITY,
    SEVERAL_ALLOCATIONS,
    STATUSES,
)
from ...schemas.table import Column
from ..shared.grouping import Codes, Floats
from . import dgkp
from .allocation import allocate, intercepts
from .control_function import first_stage
from .gnr import MEAN_SHOCK
from .regressors import Variables, log_inputs, year_indicators
from .specification import USABLE, Dgkp, FirmLevel, Fits, Roles, SectorFit, vector

NET_OUTPUT_COLUMNS = (
    *map(MARKUPS.column, ("input_price", "intercept_imputed")),
    Column("net_output", "double", "Log quantity less the product's intercept"),
)
"""What `net_output` adds to a panel."""


def markup_columns(inputs: Sequence[str]) -> list[Column]:
    """What `product_markups` and `firm_markups` add to a panel."""
    stored = ("input_share", "expenditure_share", "elasticity", "markup", "productivity", "status")
    by_input = (
        Column(name, "double", "An output elasticity") for name in elasticity_columns(inputs)
    )
    return [*map(MARKUPS.column, (*stored, "markdown")), *by_input]


def elasticity_columns(inputs: Sequence[str]) -> list[str]:
    return [f"elasticity_{at}" for at in range(len(inputs))]


def net_output(panel: pd.DataFrame, spec: Dgkp, fits: Fits) -> pd.DataFrame:
    """Adds, to one sector's products, the input price and log quantity net of the intercept."""
    fit = fits[panel["sector"].iloc[0]]
    if not fit.usable:
        return panel.assign(input_price=np.nan, net_output=np.nan, intercept_imputed=False)
    relative = dgkp.by_variety(panel, spec)
    price = dgkp.input_prices(relative, spec.roles, fit.coefficients)
    output = panel["output"].to_numpy()
    if not spec.observed_quantities:
        output = _fitted(relative, spec, "year_effects" in fit.diagnostics)
    imputed = np.zeros(len(panel), dtype=bool)
    if spec.product_effects:
        technology = spec.technology
        # The split is not known yet, so sales shares stand in for input shares.
        scale = np.log(panel["revenue"] / panel["firm_revenue"]).to_numpy() - price
        basis = technology.basis(log_inputs(panel, spec.roles) + scale[:, None])
        intercept, imputed = intercepts(
            relative, output - basis @ vector(fit.coefficients, technology.terms)
        )
        output = output - intercept
    return panel.assign(input_price=price, net_output=output, intercept_imputed=imputed)


def _fitted(panel: pd.DataFrame, spec: Dgkp, year_effects: bool) -> Floats:
    """The first stage, fitted to single-product firms and to the others separately."""
    complete = Variables(panel, spec.roles).complete([*TARIFFS, *spec.roles.named])
    single, fitted = panel["n_products"].to_numpy() == 1, np.full(len(panel), np.nan)
    for rows in (complete & single, complete & ~single):
        if rows.any():
            fitted[rows] = dgkp.first_stage(panel[rows], spec, year_effects)
    return fitted


def product_markups(rows: pd.DataFrame, spec: Dgkp, fits: Fits) -> pd.DataFrame:
    """Splits inputs and computes markups (equation 30), for whole firms that `net_output` saw."""
    rows = rows.take(np.lexsort((rows["year"], rows["firm"])))
    technology = spec.technology
    sector, names = pd.factorize(rows["sector"])
    sectors = [fits[name] for name in names]
    beta = np.array([vector(fit.coefficients, technology.terms) for fit in sectors])[sector]
    inputs = log_inputs(rows, spec.roles) - rows["input_price"].to_numpy()[:, None]
    # Equations 23 and 25: output beyond f at the firm's whole inputs is omega plus a cubic in rho.
    level, *cubic = technology.along_scale(inputs, beta)
    gap = rows["net_output"].to_numpy() - level

    # Equations 26 to 29, for firms that have every product here. A single product has rho = 0.
    keys = rows[["firm", "year"]].to_numpy()
    firm_year = np.cumsum(np.diff(keys, axis=0, prepend=keys[:1]).any(axis=1))
    products, has_gap = rows["n_products"].to_numpy(), np.isfinite(gap)
    whole = np.bincount(firm_year, has_gap)[firm_year] == products
    log_share, productivity = np.where(whole, 0.0, np.nan), np.where(whole, gap, np.nan)
    solutions = np.ones(len(rows), dtype=np.int64)
    if (split := whole & (products > 1)).any():
        group = pd.factorize(firm_year[split])[0]
        found = allocate(group, gap[split], np.array(cubic)[:, split])
        log_share[split], productivity[split] = found.log_share, found.productivity[group]
        solutions[split] = found.solutions[group]

    # Each reason for having no markup overrides the ones above it.
    status = _statuses(sectors, sector, firm_year)
    status[solutions == 0], status[solutions > 1] = NO_ALLOCATION, SEVERAL_ALLOCATIONS
    status[~whole], status[~has_gap] = INCOMPLETE_FIRM, MISSING_CONTROL
    unusable = ~np.array([fit.usable for fit in sectors])[sector]
    status[unusable] = np.array([fit.status for fit in sectors], dtype=object)[sector[unusable]]

    # Equation 30: the elasticity at the product's own inputs, over their share of its revenue.
    elasticities = technology.elasticities(inputs + log_share[:, None], beta)
    share = np.exp(log_share) * (rows["flexible_cost"] / rows["revenue"]).to_numpy()
    rows = rows.assign(input_share=np.exp(log_share), productivity=productivity)
    return _with_markups(rows, spec.roles, elasticities, share, status)


def _statuses(sectors: Sequence[SectorFit], sector: Codes, firm_year: Codes) -> np.ndarray:
    """Each row's gravest status among the sectors of its firm's products: a split rests on all."""
    rank = np.array([STATUSES[fit.status].rank for fit in sectors])[sector]
    first_rows = np.flatnonzero(np.diff(firm_year, prepend=-1))
    return np.array(list(STATUSES), dtype=object)[np.minimum.reduceat(rank, first_rows)[firm_year]]


def firm_markups(panel: pd.DataFrame, spec: FirmLevel, fits: Fits) -> pd.DataFrame:
    """De Loecker and Warzynski's (2012) markups for one sector's firms."""
    fit = fits[panel["sector"].iloc[0]]
    technology, inputs = spec.technology, log_inputs(panel, spec.roles)
    year, years = pd.factorize(panel["year"])
    elasticities = technology.elasticities(inputs, yearly_coefficients(fit, years, spec)[year])
    status = np.array([fit.of_year(each).status for each in years], dtype=object)[year]
    known, output = np.isfinite(elasticities[:, 0]), panel["output"].to_numpy()
    expected, share = output.copy(), (panel["flexible_cost"] / panel["revenue"]).to_numpy()
    if known.any() and spec.has_first_stage:
        complete = Variables(panel, spec.roles).complete(spec.roles.named)
        effects = year_indicators(panel[complete])
        effects = effects if "year_effects" in fit.diagnostics else effects[:, :0]
        expected[complete] = first_stage(panel[complete], spec, effects).fitted(output[complete])
        expected[~complete] = np.nan
        if spec.share_correction:
            # The firm chose its inputs for the output that it expected, before the shock.
            share = share * np.exp(output - expected)
            status[known & ~complete] = MISSING_CONTROL
    if spec.roles.flexible is None:
        status[known] = NO_COST_SHARE
    # Productivity has to be comparable across years, so it never comes from a window's fit.
    beta = vector(fit.coefficients, technology.terms) * (1 if fit.usable else np.nan)
    rows = panel.assign(input_share=1.0, productivity=expected - technology.basis(inputs) @ beta)
    rows = _with_markups(rows, spec.roles, elasticities, share, status)
    if spec.method != "gnr" or not known.any():
        return rows
    # The method assumes a markup of one, and so reads what is left of the ratio as the shock.
    flexible = technology.elasticities(inputs, beta)[:, spec.roles.focus(spec.roles.inputs)]
    ratio = flexible * fit.diagnostics.get(MEAN_SHOCK, np.nan) / share
    return rows.assign(
        productivity=rows["productivity"] - np.log(np.where(ratio > 0, ratio, np.nan)),
        markup=np.nan,
        markdown=np.nan,
        status=rows["status"].mask(rows["status"].isin(USABLE), NO_MARKUPS),
    )


def yearly_coefficients(fit: SectorFit, years: Iterable[int], spec: FirmLevel) -> Floats:
    """One row for each year; NaN where it has no production function that can be used."""
    fits, terms = map(fit.of_year, years), spec.technology.terms
    return np.array([vector(f.coefficients, terms) * (1 if f.usable else np.nan) for f in fits])


def markdowns(labor: Floats, materials: Floats, cost_ratio: Floats) -> Floats:
    """The wedge in labour over that in materials, from their elasticities and relative cost.

    The markup is in both wedges and cancels, which leaves the marginal revenue product over the
    wage (Yeh, Macaluso and Hershbein, 2022).
    """
    known = (labor > 0) & (materials > 0)
    return cost_ratio * labor / np.where(known, materials, np.nan)


def _with_markups(
    rows: pd.DataFrame,
    roles: Roles,
    elasticities: Floats,
    share: Floats,
    status: np.ndarray,
) -> pd.DataFrame:
    by_input = dict(zip(roles.inputs, elasticities.T, strict=True))
    elasticity = by_input.get(roles.flexible or "", np.full(len(rows), np.nan))
    status[(elasticity <= 0) & np.isfinite(share)] = NONPOSITIVE_ELASTICITY
    markdown = np.full(len(rows), np.nan)
    if roles.wedges:
        labor, materials = (by_input[name] for name in roles.wedges)
        markdown = markdowns(labor, materials, rows["cost_ratio"].to_numpy())
    return rows.assign(
        markdown=markdown,
        expenditure_share=share,
        elasticity=elasticity,
        markup=np.where(elasticity > 0, elasticity / share, np.nan),
        status=status,
        **dict(zip(elasticity_columns(roles.inputs), elasticities.T, strict=True)),
    )
