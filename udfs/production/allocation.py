"""How a multi-product firm splits its inputs (equations 23 to 29), for all firm-years at once.

Product j gives one equation, `gap = omega + a rho + b rho^2 + c rho^3`, where rho is the log of
its input share, and the shares sum to one. Only stretches of the cubic that rise count: on the
others more inputs would make less output. Once a stretch is chosen for each product, every share
falls as omega rises, so there is at most one solution.

Quantities have to be in comparable units first, which is what `intercepts` is for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..shared.grouping import Codes, Flags, Floats
from .regressors import codes

SMALLEST_LOG_SHARE = -25.0
"""A share of about 1e-11, which gives the search a finite lower end."""
FEWEST_FIRMS = 5
"""Single-product firms that have to make a product for its intercept to come from them alone.
A choice, not from the paper."""
_MOST_FORKS = 8
"""With more products than this that rise twice, uniqueness is not checked, and not claimed:
each doubles the combinations to try."""
_TOLERANCE = 1e-13  # in logs: a little above rounding error
_SHRINKAGE = 0.25
"""The weight, in rows, of the sector's mean in a guess at a firm's productivity. Any positive
weight makes the imputation's equations solvable; this one is a choice."""


@dataclass(frozen=True)
class Allocation:
    log_share: Floats
    """By product; NaN unless its firm-year has exactly one solution."""
    productivity: Floats
    """By firm-year."""
    solutions: Codes
    """By firm-year: 0, 1 or more."""


def allocate(group: Codes, gap: Floats, cubic: Floats) -> Allocation:
    """`group` numbers the firm-years from 0 and is sorted; `cubic` has the rows a, b and c."""
    with np.errstate(all="ignore"):
        low, high = _rising_stretches(cubic)
        rho, omega, settled = _newton(group, gap, cubic)
        # Newton's answer stands if it is on each product's only rising stretch, and so is unique.
        only_stretch = np.isnan(low[1]) & (rho >= low[0]) & (rho <= high[0] + _TOLERANCE)
        settled &= np.bincount(group, ~only_stretch) == 0
        solutions = settled.astype(np.int64)
        if not settled.all():
            rows = ~settled[group]
            renumbered = (np.cumsum(~settled) - 1)[group[rows]]
            rest = _exhaustive(renumbered, gap[rows], cubic[:, rows], low[:, rows], high[:, rows])
            rho[rows], omega[~settled] = rest.log_share, rest.productivity
            solutions[~settled] = rest.solutions
    return Allocation(np.minimum(rho, 0.0), omega, solutions)


def _curve(cubic: Floats, rho: Floats | float) -> tuple[Floats, Floats]:
    """The cubic's value and slope."""
    a, b, c = cubic
    inner = b + c * rho
    chord = a + inner * rho
    return chord * rho, chord + (inner + c * rho) * rho


def _rising_stretches(cubic: Floats) -> tuple[Floats, Floats]:
    """The ends of each product's first and second rising stretch; NaN where there is none."""
    a, b, c = cubic
    # This form of the quadratic formula stays exact as c goes to zero.
    pivot = -(b + np.copysign(np.sqrt(b * b - 3 * a * c), b))
    one, other = (
        np.fmin(turn, 0).clip(SMALLEST_LOG_SHARE) for turn in (pivot / (3 * c), a / pivot)
    )
    floor, left, right = SMALLEST_LOG_SHARE, np.minimum(one, other), np.maximum(one, other)
    outer_left, middle, outer_right = (
        (end > start) & (_curve(cubic, (start + end) / 2)[1] > 0)
        for start, end in ((floor, left), (left, right), (right, 0.0))
    )
    which, twice = [outer_right, middle, outer_left], outer_right & outer_left
    low = np.select(which, [right, left, floor], np.nan), np.where(twice, floor, np.nan)
    high = np.select(which, [0.0, right, left], np.nan), np.where(twice, left, np.nan)
    return np.array(low), np.array(high)


def _newton(group: Codes, gap: Floats, cubic: Floats) -> tuple[Floats, Floats, Flags]:
    """Newton's method on the whole system, which settles nearly all firm-years in a few steps."""
    size = np.bincount(group)
    omega = np.bincount(group, gap) / size
    # The start solves the linear part, which is exact for a single Cobb-Douglas.
    rho = (gap - omega[group]) / cubic[0]
    rho -= np.log(np.bincount(group, np.exp(rho)))[group]
    for _ in range(8):
        value, slope = _curve(cubic, rho)
        step, share = (gap - omega[group] - value) / slope, np.exp(rho)
        total = np.bincount(group, share)
        # The step in omega that makes the shares sum to one (equation 29), to first order.
        move = total * np.log(total) + np.bincount(group, share * step)
        move = move / np.bincount(group, share / slope)
        step -= move[group] / slope
        rho, omega = rho + step, omega + move
        # Convergence is quadratic, so a step this small leaves only rounding error.
        moving = ~(np.abs(step) < 1e-8)
        if not moving.any():
            break
    return rho, omega, np.bincount(group, moving) == 0


def _exhaustive(group: Codes, gap: Floats, cubic: Floats, low: Floats, high: Floats) -> Allocation:
    """Tries every combination of rising stretches, and counts the solutions."""
    size, forked = np.bincount(group), ~np.isnan(low[1])
    first_row, forks = np.cumsum(size) - size, np.bincount(group, forked).astype(np.int64)
    forks_before = np.cumsum(forked) - forked
    bit = forks_before - forks_before[first_row][group]
    # A trial is a firm-year with one choice of stretches: a bit for each product that has two.
    owner, combination = _repeat(np.where(forks > _MOST_FORKS, 1, 1 << forks.clip(max=_MOST_FORKS)))
    trial, offset = _repeat(size[owner])
    row = first_row[owner][trial] + offset
    stretch = (combination[trial] >> bit[row].clip(max=_MOST_FORKS)) & forked[row]
    rho, omega = _on_stretches(
        trial, gap[row], cubic[:, row], low[stretch, row], high[stretch, row]
    )
    solutions = np.bincount(owner, ~np.isnan(omega)).astype(np.int64)
    solutions[forks > _MOST_FORKS] = 2
    unique = ~np.isnan(omega) & (solutions[owner] == 1)
    log_share, productivity = np.full(len(gap), np.nan), np.full(len(size), np.nan)
    log_share[row[unique[trial]]], productivity[owner[unique]] = rho[unique[trial]], omega[unique]
    return Allocation(log_share, productivity, solutions)


def _repeat(counts: Codes) -> tuple[Codes, Codes]:
    """Each index as often as its count says, and the number of each copy."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _on_stretches(
    group: Codes, gap: Floats, cubic: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Solves one equation in omega, with each cubic inverted between its `low` and `high`."""
    first_row = np.flatnonzero(np.diff(group, prepend=-1))
    # The range of omega in which every product's equation has a root on its stretch.
    least = np.maximum.reduceat(gap - _curve(cubic, high)[0], first_row)
    most = np.minimum.reduceat(gap - _curve(cubic, low)[0], first_row)
    possible = least <= most
    gap = np.where(possible[group], gap, np.nan)
    rho = (low + high) / 2

    def shortfall(omega: Floats) -> tuple[Floats, Floats]:
        """Minus the log of the sum of shares, which rises with omega, and its slope."""
        nonlocal rho
        target = gap - omega[group]
        rho = _invert(lambda at: _curve(cubic, at), target, low, high, np.fmin(rho, high))
        share = np.exp(rho)
        total = np.bincount(group, share)
        return -np.log(total), np.bincount(group, share / _curve(cubic, rho)[1]) / total

    possible &= (shortfall(least)[0] <= _TOLERANCE) & (shortfall(most)[0] >= -_TOLERANCE)
    zero = np.where(possible, 0.0, np.nan)
    omega = _invert(shortfall, zero, least, most, np.minimum(least + 0.5, (least + most) / 2))
    shortfall(omega)
    return rho, omega


def _invert(
    rising: Callable[[Floats], tuple[Floats, Floats]],
    target: Floats,
    low: Floats,
    high: Floats,
    start: Floats,
) -> Floats:
    """Where a rising function meets its target: Newton steps, or bisection where they stray."""
    at = np.where(np.isnan(target), np.nan, start)
    for _ in range(100):
        value, slope = rising(at)
        miss = value - target
        low, high = np.where(miss < 0, at, low), np.where(miss < 0, high, at)
        moving = (np.abs(miss) > _TOLERANCE) & (high - low > _TOLERANCE)
        if not moving.any():
            break
        newton = at - miss / slope
        at = np.where(
            moving, np.where((newton > low) & (newton < high), newton, (low + high) / 2), at
        )
    return at


def intercepts(panel: pd.DataFrame, residual: Floats) -> tuple[Floats, Flags]:
    """Each row's intercept, and whether it had to be imputed.

    `residual` is output less the production function at inputs split by sales, and so is intercept
    plus productivity for a single-product firm. Their mean productivity counts as zero.
    """
    variety, usable = panel["variety"].to_numpy(), np.isfinite(residual)
    firm, size = panel["firm"].to_numpy(np.int64), variety.max() + 1
    single = usable & (panel["n_products"].to_numpy() == 1)
    makers = np.bincount(np.unique(firm[single] * size + variety[single]) % size, minlength=size)
    known = makers >= FEWEST_FIRMS
    totals = np.bincount(variety[single], residual[single], size)
    found = np.where(known, totals / np.bincount(variety[single], minlength=size).clip(1), np.nan)
    if not known[variety[usable]].all():
        year = codes(panel["year"].to_numpy())
        firm_year = codes((firm * (year.max() + 1) + year)[usable])
        _impute(found, variety[usable], firm_year, residual[usable], single[usable])
    return found[variety], ~known[variety]


def _impute(
    found: Floats,
    variety: Codes,
    firm_year: Codes,
    residual: Floats,
    single: Flags,
) -> None:
    """Fills in the missing intercepts by comparing products within a firm and year.

    This takes a product's input share to equal its sales share on average. It therefore fixes the
    mean of the product's markups, and leaves their differences across firms and years to the data.
    """
    unknown = np.isnan(found[variety])
    left = residual - np.nan_to_num(found)[variety]
    anchored = ~unknown & ~single
    left = left - np.where(single, 0.0, left[anchored].mean() if anchored.any() else 0.0)
    missing, column = np.unique(variety[unknown], return_inverse=True)
    # Least squares on product and firm-year effects, with the latter shrunk and eliminated.
    weight = 1 / (np.bincount(firm_year) + _SHRINKAGE)
    places = (firm_year[unknown], column)
    links = sparse.csr_array((np.ones(len(column)), places), (len(weight), len(missing)))
    weighted = sparse.csr_array(links * weight[:, None])
    system = sparse.diags_array(np.bincount(column).astype(float)) - links.T @ weighted
    right = np.bincount(column, left[unknown]) - weighted.T @ np.bincount(firm_year, left)
    found[missing] = spsolve(sparse.csc_array(system), right)
