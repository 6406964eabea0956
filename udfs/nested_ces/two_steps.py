"""A product group's elasticities from the sums of its firms, with their intervals and statuses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...schemas.estimates import Estimate
from ...schemas.jobs.nested_ces import TERMS
from ...schemas.statuses import OK, TOO_FEW_BUYERS, TOO_FEW_ROWS, gravest
from .across_firms import fit_across_firms
from .elasticity import USABLE, Elasticity, GroupEstimates, screened
from .product_moments import ProductMoments
from .sampling_noise import UNCORRECTED
from .within_firms import FEWEST_PRODUCTS, fit_within_firms, price_error_t

Supplied = Sequence[float | None]
"""A group's value for sigma_product, sigma_firm and delta, or None where it is estimated."""

# A variance is not negative, so the tests for errors in prices have one side: at 5% and at 0.5%.
_LIKELY_T, _CERTAIN_T = 1.645, 2.576

# An allowance, added to the standard error in squares, keeps coverage at 90% against a bias of
# √(1.96² - 1.28²) = 1.48 times itself. These are allowances as shares of the correction for noise.
_COUNTED = 0.7  # the noise may be none, or twice a Poisson count's
_MEASURED = 0.25  # what the second order adds, up to a third in simulations
_MOST_ALLOWANCE = 0.15  # of sigma - 1. Beyond it, errors of higher order outgrow the allowance.


@dataclass(frozen=True)
class Choices:
    """The job's options of these names."""

    price_error: str
    widest_interval: float | None


def estimate_group(
    group: str,
    firms: pd.DataFrame,
    periods: pd.DataFrame,
    supplied: Supplied,
    choices: Choices,
    has_halves: bool = False,
) -> tuple[GroupEstimates, Estimate]:
    """The three elasticities, and the test that the two nests are one.

    `firms` has the sums of both steps, and `periods` those of the second that share a shock.
    """

    def fitted(constant: bool) -> list[Elasticity]:
        fits = _fit(firms, periods, supplied, constant)
        if "missable" not in firms:
            return fits
        plain = _fit(_uncorrected(firms), _uncorrected(periods), supplied, constant)
        return _allow_for_sampling(fits, plain, firms, _MEASURED if has_halves else _COUNTED)

    # The constant costs precision, so it moves the estimates only on strong evidence. But a test
    # misses errors that matter, so on any evidence the intervals reach as far as those with it.
    error_t = np.nan if choices.price_error == "ignore" else price_error_t(firms)
    fits = fitted(constant=False)
    others = fitted(constant=True) if error_t > 0 else fits
    switch = error_t > (_CERTAIN_T if gravest(fit.status for fit in others) == OK else _LIKELY_T)
    fits = others if switch else fits
    evidence = {"price_error_t": error_t, "price_error": float(switch)}
    within, across, cost = (
        _covering(fit.as_row(group, term), other.as_row(group, term), evidence)
        for term, fit, other in zip(TERMS, fits, others, strict=True)
    )
    within, across = (screened(row, choices.widest_interval) for row in (within, across))
    both = gravest([within.status, across.status])
    across = across if fits[1].is_supplied else replace(across, status=both)
    return GroupEstimates(within, across, cost), _gap(group, fits[0], fits[1], both)


def without_rows(group: str, supplied: Supplied) -> tuple[GroupEstimates, Estimate]:
    """`estimate_group` for a group that cleaning leaves empty."""
    empty = Elasticity(status=TOO_FEW_ROWS, n_obs=0, n_identifying=0)
    fits = [empty if given is None else Elasticity.supplied(given) for given in supplied]
    rows = GroupEstimates(*(fit.as_row(group, t) for fit, t in zip(fits, TERMS, strict=True)))
    return rows, _gap(group, fits[0], fits[1], gravest(fit.status for fit in fits[:2]))


def _covering(row: Estimate, other: Estimate, evidence: Mapping[str, float]) -> Estimate:
    """The row with its interval stretched to that of the other, on the side where that lies."""
    if "supplied" in row.diagnostics:
        return row
    row = replace(row, diagnostics={**row.diagnostics, **evidence})
    value, low, high = np.array([other.estimate, other.ci_low, other.ci_high], dtype=float)
    if value > row.estimate and high > row.ci_high:
        return replace(row, ci_high=high)
    return replace(row, ci_low=low) if value < row.estimate and low < row.ci_low else row


def _fit(
    firms: pd.DataFrame, periods: pd.DataFrame, supplied: Supplied, constant: bool
) -> list[Elasticity]:
    sigma_product, sigma_firm, delta = supplied
    within, cost = fit_within_firms(ProductMoments.of(firms, constant), sigma_product, delta)
    if sigma_firm is not None:
        return [within, Elasticity.supplied(sigma_firm), cost]
    return [within, fit_across_firms(firms, periods, within), cost]


def _uncorrected(sums: pd.DataFrame) -> pd.DataFrame:
    names = [name for name in sums.columns if name.startswith(UNCORRECTED)]
    return sums.assign(**{name.removeprefix(UNCORRECTED): sums[name] for name in names})


def _allow_for_sampling(
    fits: Sequence[Elasticity], uncorrected: Sequence[Elasticity], firms: pd.DataFrame, doubt: float
) -> list[Elasticity]:
    """Wider intervals for the bias that may be left, or `too_few_buyers` where that is large."""
    thin, used, leverage = (firms[name].sum() for name in ("thin_products", "products", "leverage"))
    mostly_thin = thin > used and thin + used >= FEWEST_PRODUCTS
    # Each product that goes unseen shifts the mean appeal of those that are seen. In simulations
    # that biases sigma_firm - 1 by up to the share that half the sample would miss.
    missable = firms["missable"].sum() / leverage if leverage else 0.0
    allowed: list[Elasticity] = []
    for term, fit, plain in zip(TERMS, fits, uncorrected, strict=True):
        if fit.is_supplied:
            allowed.append(fit)
            continue
        correction = fit.value - plain.value
        allowance = doubt * abs(correction) + (term == "sigma_firm") * missable * (fit.value - 1)
        # The other two are estimated with sigma_product, or given it.
        too_few = bool(allowed) and allowed[0].status == TOO_FEW_BUYERS
        too_few |= mostly_thin and fit.status != OK
        if fit.status in USABLE:
            scale = 1 + fit.value if term == "delta" else fit.value - 1
            too_few |= not allowance <= _MOST_ALLOWANCE * scale
        found = {"noise_correction": correction, "noise_allowance": allowance}
        found["thin_share"] = thin / max(thin + used, 1)
        allowed.append(
            replace(
                fit,
                status=TOO_FEW_BUYERS if too_few else fit.status,
                other_variance=fit.other_variance + allowance**2,
                diagnostics={**fit.diagnostics, **found},
            )
        )
    return allowed


def _gap(group: str, within: Elasticity, across: Elasticity, status: str) -> Estimate:
    """sigma_product - sigma_firm, which the paper expects above zero and does not impose (VI.A)."""
    gap = Elasticity(status=status)
    if status in USABLE:
        flag = {"reversed": float(within.value < across.value)}
        gap = replace(gap, value=within.value - across.value, diagnostics=flag)
        if not (within.is_supplied and across.is_supplied):
            first, second = (0.0 if fit.is_supplied else fit.influence for fit in (within, across))
            gap = replace(
                gap,
                influence=np.subtract(first, second),
                other_variance=within.other_variance + across.other_variance,
                dof=float(np.minimum(within.dof, across.dof)),
            )
    return gap.as_row(group, "sigma_gap", "nesting")
