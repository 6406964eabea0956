"""The search for the second stage's minimum, the choice among optima, and identification.

The paper does not describe its search. The thresholds here are choices, not from the paper.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ...schemas.jobs.production import PRICE_TERM
from ...schemas.statuses import (
    IMPLAUSIBLE,
    MISSPECIFIED,
    MULTIPLE_OPTIMA,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    NUMERICAL_FAILURE,
    OK,
    TOO_FEW_OBSERVATIONS,
    WEAKLY_IDENTIFIED,
)
from ..shared.grouping import Codes, Floats
from ..stats.regression import WEAK_BELOW_F
from .gmm_moments import Moments
from .regressors import codes, minimise
from .specification import Dgkp, Method, SectorFit, vector, with_returns

STARTS = 16
PLAUSIBLE = (-0.25, 1.5)
"""The range of a mean output elasticity outside which an optimum is not considered."""
PLAUSIBLE_RETURNS = (0.6, 1.5)
"""The same for returns to scale, where output is a physical quantity."""
DISTINCT = 0.05
"""Optima disagree if some mean elasticity differs by more than this."""
WEAK_ERROR, USELESS_ERROR = 0.15, 0.3
"""Standard errors of the flexible input's elasticity: weakly identified, and not identified."""
RANK_LEVEL = 0.001
"""The level at which the rank test has to reject underidentification."""
REJECTED, LARGE_MISFIT = 1e-4, 0.002
"""A model is misspecified if the p-value of its overidentifying restrictions is below the first,
and the instruments explain more of the innovation than the second. A census rejects any model."""
UNSCALED = "unscaled_criterion"
"""A diagnostic that marks an estimate from the search's fallback."""

_NEAR = 0.15  # how far from the spurious root a displaced one can lie
_INFLATED = 2.0  # an optimum whose innovations have this many times the variance is no rival
_ROOT = 1e-10  # a criterion below this solves the moments exactly
_RUNAWAY = 100  # an elasticity beyond this is on its way to infinity
NOT_REJECTED = 0.01  # the level of the test of overidentifying restrictions
TIE = 3.84  # the 95th percentile of chi-squared with one degree of freedom


@dataclass(frozen=True)
class Optimum:
    parameters: Floats
    objective: float
    elasticities: Floats
    verdict: str
    """not_converged, implausible, spurious or candidate, which becomes chosen, rival or worse."""
    scaled: bool = True
    """Whether it minimises the scaled criterion, of which `objective` is the value either way."""
    starts: int = 1


@dataclass(frozen=True)
class Screen:
    """Recognises optima at which the moments describe something other than the technology."""

    static: list[int]
    """The inputs that are chosen within the year."""
    physical: bool
    """Whether output is a quantity, and not deflated sales."""

    @classmethod
    def of(cls, spec: Method, inputs: Sequence[str] = ()) -> Self:
        """For the elasticities of these inputs; by default, of all."""
        roles, physical = spec.roles, isinstance(spec, Dgkp)
        static = {roles.proxy} if physical else set(roles.inputs) - set(roles.state)
        places = [at for at, name in enumerate(inputs or roles.inputs) if name in static]
        return cls(places, physical)

    def from_spurious(self, elasticities: Floats) -> float:
        """Output is proportional to spending on a static input, whatever the technology. So one for
        that input and zero for the others solves the moments too. This is the distance to it."""
        corners = np.eye(len(elasticities))[self.static]
        return float(np.abs(elasticities - corners).max(axis=1).min(initial=np.inf))

    def _is_near_spurious(self, elasticities: Floats) -> bool:
        # Any mean of such points is a root too, if the inputs' prices are equally persistent.
        gaps = np.abs([*np.delete(elasticities, self.static), elasticities.sum() - 1])
        between = len(self.static) > 1 and gaps.max() < _NEAR / 2
        return bool(between or self.from_spurious(elasticities) < _NEAR)

    def sifted(self, optima: list[Optimum], as_good: Callable[[Optimum], bool]) -> list[Optimum]:
        """Noise and differing markups displace the spurious root. A candidate near it is taken for
        that root, if another that fits as well is not near it. The best candidates come first."""
        near = [self._is_near_spurious(each.elasticities) for each in optima]
        fit = [each.verdict == "candidate" and as_good(each) for each in optima]
        if not any(fits and not is_near for fits, is_near in zip(fit, near, strict=True)):
            return optima
        judged = [
            replace(each, verdict="spurious") if is_near and each.verdict == "candidate" else each
            for each, is_near in zip(optima, near, strict=True)
        ]
        return sorted(judged, key=lambda each: each.verdict != "candidate")

    def verdict(self, elasticities: Floats) -> str:
        if self.from_spurious(elasticities) < DISTINCT:
            return "spurious"
        plausible = np.all((elasticities > PLAUSIBLE[0]) & (elasticities < PLAUSIBLE[1]))
        # With quantity on the left and price on the right, the demand curve is another solution.
        # It has no use for inputs, so it shows as very low returns to scale.
        if self.physical:
            plausible &= PLAUSIBLE_RETURNS[0] < elasticities.sum() < PLAUSIBLE_RETURNS[1]
        return "candidate" if plausible else IMPLAUSIBLE


def guarded(fit: Callable[[], SectorFit]) -> SectorFit:
    """The fit, or a status: one sector's failure must not fail the job."""
    try:
        # Descents from distant starting points overflow on their way to being rejected.
        with np.errstate(all="ignore"):
            return fit()
    except ValueError as error:  # NumPy's and SciPy's way to refuse singular or infinite input
        return SectorFit(NUMERICAL_FAILURE, left_out=[f"everything, after the error '{error}'"])


def solve(
    counted: SectorFit,
    moments: Moments,
    spec: Method,
    start: SectorFit | None,
    price_terms: Sequence[str] = (),
) -> SectorFit:
    """Fills `counted` in with the best optimum, or the one next to a bootstrap's `start`.

    A replication fails if it ends where the search would not have looked.
    """
    inputs, terms = moments.technology.inputs, moments.technology.terms
    price_terms = [PRICE_TERM + term for term in price_terms]
    screen = Screen.of(spec, inputs)
    counted = replace(counted, n_identifying=moments.rows)
    # Two rows for each thing that is fitted, and then the order condition.
    if moments.rows < 2 * (moments.size + moments.columns):
        return replace(counted, status=TOO_FEW_OBSERVATIONS)
    if moments.surplus < 0:
        sizes = {"parameters": moments.size, "instruments": moments.size + moments.surplus}
        return replace(counted, status=NOT_IDENTIFIED, diagnostics={**sizes})
    if start is None:
        optima = _search(moments, screen)
        best = optima[0]
        diagnostics = _diagnose(moments, best, spec.roles.focus(inputs))
        found = [
            {
                "objective": each.objective,
                "starts": each.starts,
                "elasticities": dict(zip(inputs, each.elasticities, strict=True)),
                "verdict": each.verdict,
            }
            for each in optima
        ]
        status = status_of(best.verdict, diagnostics, any(o.verdict == "rival" for o in optima))
        counted = replace(counted, status=status, diagnostics=diagnostics, optima=found)
    else:
        known = vector(start.coefficients, terms), vector(start.coefficients, price_terms)
        best = _follow(
            moments, moments.parameters(*known), screen, UNSCALED not in start.diagnostics
        )
        counted = replace(counted, status=OK if best.verdict == "candidate" else best.verdict)
    # An implausible function is reported, for the user to see why, but gives no markups.
    if not counted.usable and counted.status != IMPLAUSIBLE:
        return counted
    values = np.concatenate(moments.coefficients(best.parameters)).tolist()
    coefficients = dict(zip([*terms, *price_terms], values, strict=True))
    elasticities = with_returns(inputs, best.elasticities)
    return replace(counted, coefficients=coefficients, elasticities=elasticities)


def _search(moments: Moments, screen: Screen) -> list[Optimum]:
    """Every distinct end point of the descents, with its verdict. The best comes first."""
    order = {"candidate": 0, "spurious": 1, IMPLAUSIBLE: 1, NOT_CONVERGED: 2}
    starts = _starting_points(moments)
    # Far from a solution the scaled criterion is flat, and descents drift away. The unscaled one
    # pulls them in, though often to the spurious root, so only half take that route first.
    starts[::2] = [
        _minimise(moments, start, 1e-4, scaled=False, steps=20)[0] for start in starts[::2]
    ]
    starts += _dips_along_persistence(moments)
    ends = [_descend(moments, start, screen, scaled=True) for start in starts]
    if moments.surplus and not any(end.verdict == "candidate" for end in ends):
        # Where the moments fit badly, the scaled criterion may fall without end.
        fallback = [_descend(moments, start, screen, scaled=False) for start in starts]
        ends += [end for end in fallback if end.verdict == "candidate"]
    # Descents that end together count as one optimum, which the best of them stands for.
    distinct: list[Optimum] = []
    for end in sorted(ends, key=lambda end: (order[end.verdict], end.objective)):
        for at, known in enumerate(distinct):
            if _same(known, end):
                distinct[at] = replace(known, starts=known.starts + 1)
                break
        else:
            distinct.append(end)
    return _choose(screen.sifted(distinct, lambda o: _as_good(o, distinct[0], moments)), moments)


def _follow(moments: Moments, start: Floats, screen: Screen, scaled: bool) -> Optimum:
    """A replication's optimum: the one next to the full sample's, with the search's fallback."""
    found = _descend(moments, start, screen, scaled, tolerance=1e-7)
    if scaled and moments.surplus and found.verdict != "candidate":
        return _follow(moments, start, screen, scaled=False)
    return found


def _starting_points(moments: Moments) -> list[Floats]:
    """Cobb-Douglas technologies spread evenly over input shares, returns to scale and the
    response of input prices to the first price control. They depend on no seed."""
    inputs, controls = len(moments.technology.inputs), moments.sample.price_controls.shape[1]
    # A Kronecker sequence: multiples of the square roots of square-free numbers, modulo one.
    roots = np.sqrt(np.flatnonzero((np.arange(400)[:, None] % np.arange(2, 20) ** 2).all(1))[1:])
    points = []
    for draw in (0.5 + np.arange(STARTS)[:, None] * roots[: inputs + 2]) % 1:
        # Exponential weights, once divided by their sum, are uniform over the input shares.
        weights = -np.log(draw[2:])
        beta, gamma = np.zeros(len(moments.technology.terms)), np.zeros(controls)
        beta[1 : 1 + inputs] = (0.5 + 1.1 * draw[0]) * weights / weights.sum()
        gamma[:1] = 1.2 * draw[1]
        points.append(moments.parameters(beta, gamma))
    return points


def _dips_along_persistence(moments: Moments) -> list[Floats]:
    """A root's basin can be too narrow for evenly spread starts, but the path leads through it."""
    path = moments.along_persistence(np.linspace(0.02, 1.0, 50))
    heights = np.array([np.inf, *map(moments.objective, path), np.inf])
    dips = np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:]))
    return [path[at] for at in dips[np.argsort(heights[dips + 1])][:8]]


def _descend(
    moments: Moments, start: Floats, screen: Screen, scaled: bool, tolerance: float = 1e-12
) -> Optimum:
    """The local minimum below a starting point."""
    end, converged = _minimise(moments, start, tolerance, scaled, steps=100)
    elasticities = moments.mean_elasticities(end)[0]
    converged = converged and not _ran_away(elasticities)
    verdict = screen.verdict(elasticities) if converged else NOT_CONVERGED
    return Optimum(end, moments.objective(end), elasticities, verdict, scaled)


def _minimise(
    moments: Moments, start: Floats, tolerance: float, scaled: bool, steps: int
) -> tuple[Floats, bool]:
    return minimise(lambda at: moments.residuals(at, scaled), start, tolerance, steps)


def _ran_away(elasticities: Floats) -> bool:
    return not np.abs(elasticities).max() < _RUNAWAY


def _same(one: Optimum, other: Optimum) -> bool:
    if _ran_away(one.elasticities) and _ran_away(other.elasticities):
        return True
    return bool(np.abs(one.elasticities - other.elasticities).max() < 1e-3)


def _choose(optima: list[Optimum], moments: Moments) -> list[Optimum]:
    """The lowest criterion wins. Among optima that the data cannot tell from it, one with positive
    elasticities does, and then the one with the smallest innovations in productivity."""
    candidates = [each for each in optima if each.verdict == "candidate"]
    if not candidates:
        return optima
    lowest = candidates[0]
    tied = [each for each in candidates if _as_good(each, lowest, moments)]
    rivals = [each for each in tied[1:] if _disagree(each, lowest)]

    def oddness(each: Optimum) -> tuple[bool, float]:
        return bool(each.elasticities.min() <= 0), moments.innovation(each.parameters)[0].var()

    # Which of several exact roots has the lowest criterion is a matter of rounding.
    are_roots = not moments.surplus and moments.instruments is not None and lowest.objective < _ROOT
    best = min(tied if are_roots else [lowest, *rivals], key=oddness)
    judged = [replace(best, verdict="chosen")]
    for each in (each for each in candidates if each is not best):
        # The criterion is divided by that variance, so huge innovations alone can make it low.
        close = oddness(each)[1] < _INFLATED * oddness(best)[1]
        is_rival = close and _as_good(each, lowest, moments) and _disagree(each, best)
        judged.append(replace(each, verdict="rival" if is_rival else "worse"))
    return judged + optima[len(candidates) :]


def _disagree(one: Optimum, other: Optimum) -> bool:
    return bool(np.abs(one.elasticities - other.elasticities).max() > DISTINCT)


def _as_good(optimum: Optimum, lowest: Optimum, moments: Moments) -> bool:
    excess = optimum.objective - lowest.objective
    if moments.instruments is None:
        # In least squares, n times the relative excess is about a likelihood ratio statistic.
        return moments.rows * excess <= TIE * lowest.objective
    if moments.surplus:
        return excess < TIE or special.chdtrc(moments.surplus, optimum.objective) > NOT_REJECTED
    # Exactly identified: where the lowest is a root, only another root is as good.
    return optimum.objective < _ROOT if lowest.objective < _ROOT else excess < TIE


def _diagnose(moments: Moments, best: Optimum, focus: int) -> dict[str, float]:
    """How well the moments identify the mean elasticity of input `focus`, and how well they fit."""
    gradient = moments.mean_elasticities(best.parameters)[1][focus]
    firm = moments.sample.firm[moments.sample.now]
    found = identification(
        *moments.innovation(best.parameters), moments.instruments, gradient, firm
    )
    if moments.surplus:
        found["overidentification_p_value"] = special.chdtrc(moments.surplus, best.objective)
        found["misfit"] = (best.objective - moments.surplus) / moments.rows
    if not best.scaled:
        found[UNSCALED] = 1.0
    found |= moments.law_of_motion(best.parameters)
    return found | {"objective": best.objective, "starts_agreeing": best.starts}


def identification(
    residual: Floats,
    jacobian: Floats,
    basis: Floats | None,
    gradient: Floats,
    firm: Codes,
) -> dict[str, float]:
    """Diagnostics for the elasticity that has this `gradient` in the parameters.

    `basis` holds orthonormal instruments, or is None for least squares. `rank_p_value` is Sanderson
    and Windmeijer's test, applied to the Jacobian: under its null hypothesis the instruments cannot
    tell a change in that elasticity from changes in the other parameters. The error is clustered by
    firm and takes the first stage as known.
    """
    explained = jacobian if basis is None else basis @ (basis.T @ jacobian)
    sizes = np.linalg.norm(jacobian, axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max() + np.finfo(float).tiny)
    _, singular, right = np.linalg.svd(explained / sizes, full_matrices=False)
    # Flooring the singular values gives a direction without information a huge error, not none.
    direction = right.T @ (right @ (gradient / sizes) / np.maximum(singular, 1e-9) ** 2) / sizes
    weights = explained @ direction
    # To first order the estimate errs by `weights @ residual`. The larger of two errors is kept.
    clustered = np.linalg.norm(np.bincount(codes(firm), weights * residual))
    independent = np.sqrt(gradient @ direction) * residual.std()
    found = {
        "parameters": len(gradient),
        "jacobian_rank": int((singular > 1e-7).sum()),
        "elasticity_error": float(max(clustered, independent)),
    }
    if basis is not None:
        rows, instruments = basis.shape
        unexplained = jacobian @ direction - weights
        ratio = (weights @ weights) / max(unexplained @ unexplained, 1e-300)
        freedom = max(instruments - len(gradient), 0) + 1
        found["instruments"] = instruments
        found["rank_f"] = (rows - instruments) * ratio / freedom
        found["rank_p_value"] = special.chdtrc(freedom, (rows - instruments) * ratio)
    return found


def status_of(verdict: str, diagnostics: Mapping[str, float], has_rival: bool = False) -> str:
    """`verdict` is the search's, on the best point that it found."""
    error = diagnostics["elasticity_error"]
    if verdict == "spurious" or diagnostics["jacobian_rank"] < diagnostics["parameters"]:
        return NOT_IDENTIFIED
    if diagnostics.get("rank_p_value", 0.0) > RANK_LEVEL or not error < USELESS_ERROR:
        return NOT_IDENTIFIED
    if verdict not in ("candidate", "chosen"):
        return verdict
    rejected = diagnostics.get("overidentification_p_value", 1.0) < REJECTED
    if rejected and diagnostics["misfit"] > LARGE_MISFIT:
        return MISSPECIFIED
    if has_rival:
        return MULTIPLE_OPTIMA
    # F falls as instruments are added, but the strength that a continuously updated estimator needs
    # grows only as the root of their number (Mikusheva and Sun, 2022). One instrument needs 10.
    freedom = max(diagnostics.get("instruments", 0) - diagnostics["parameters"], 0) + 1
    least_f = 1 + (WEAK_BELOW_F - 1) / np.sqrt(freedom)
    weak = error > WEAK_ERROR or diagnostics.get("rank_f", np.inf) < least_f
    return WEAKLY_IDENTIFIED if weak or UNSCALED in diagnostics else OK
