"""The fitted elasticities as rows of `network_estimates`, each with its status."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import norm

from ...schemas.estimates import POOLED, Estimate
from ...schemas.statuses import OK
from .economy import Array, Firms
from .estimation import Problem
from .residuals import COMMON
from .solution import Solution

FEW_SELLERS = 5
NO_NUMBER = ("not_converged", "not_identified")
WORST_FIRST = (*NO_NUMBER, "at_bound", "few_firms")


def sellers_by_sector(firms: Firms) -> Array:
    return np.bincount(firms.sector, firms.buyers > 0).astype(np.int64)


def statuses(solution: Solution, problem: Problem) -> Array:
    """For sigma, rho, eta and each sector."""
    fit = solution.fit
    reasons = {
        "supplied": ~np.isnan(problem.given),
        "not_converged": np.full(len(fit.values), not fit.converged),
        "not_identified": fit.unused | fit.confounded,
        "at_bound": fit.at_bound,
        "few_firms": _informative_firms(solution.baseline.firms) < FEW_SELLERS,
    }
    return np.select(list(reasons.values()), list(reasons), OK)


def status_of_results(solution: Solution, problem: Problem, parameters: Sequence[int]) -> str:
    """The status of a number computed from some parameters: the worst among those it uses."""
    used = set(statuses(solution, problem)[[p for p in parameters if not solution.fit.unused[p]]])
    return next((status for status in WORST_FIRST if status in used), OK)


def elasticity_rows(solution: Solution, problem: Problem, sectors: Sequence[str]) -> list[Estimate]:
    fit, base = solution.fit, solution.baseline
    firms = base.firms
    names = [(POOLED, term) for term in ("sigma", "rho", "eta")]
    names += [(sector, "sigma_sector") for sector in sectors]
    in_sample = np.append([len(firms)] * COMMON, np.bincount(firms.sector))
    informative = _informative_firms(firms)
    with np.errstate(all="ignore"):
        unexplained = np.mean((firms.cost - base.model_cost) ** 2) / firms.cost.var()
    of_fit = {
        "rms_residual": float(np.sqrt(fit.sum_of_squares / len(firms))),
        "r_squared": float(1 - unexplained),
        "passes": float(fit.passes),
    }
    rows = []
    for n, status in enumerate(statuses(solution, problem)):
        draws = solution.draws[np.isfinite(solution.draws[:, n]), n]
        usable = status == OK and len(draws) >= max(2, problem.bootstrap / 2)
        low, high = interval(fit.values[n], draws, problem.bounds) if usable else (None, None)
        of_draws = {"draws": len(draws), "draws_at_bound": np.isin(draws, problem.bounds).sum()}
        rows.append(
            Estimate(
                model="elasticities",
                sample=names[n][0],
                term=names[n][1],
                estimate=None if status in NO_NUMBER else float(fit.values[n]),
                std_error=float(np.std(draws, ddof=1)) if usable else None,
                ci_low=low,
                ci_high=high,
                n_obs=int(in_sample[n]),
                n_identifying=int(informative[n]),
                status=str(status),
                diagnostics=of_fit | {name: float(count) for name, count in of_draws.items()},
            )
        )
    return rows


def _informative_firms(firms: Firms) -> Array:
    by_sector = sellers_by_sector(firms)
    to_final_use = np.count_nonzero(firms.final_sales + firms.exports)
    return np.append([to_final_use, by_sector.sum(), by_sector.sum()], by_sector)


def interval(value: float, draws: Array, bounds: tuple[float, float]) -> tuple[float, float]:
    """Normal in the inverse elasticity, in which the model is close to linear."""
    half = norm.ppf(0.975) * np.std(1 / draws, ddof=1)
    ends = np.clip([1 / value + half, 1 / value - half], 1 / bounds[1], 1 / bounds[0])
    return float(1 / ends[0]), float(1 / ends[1])
