"""Sections 4 and 5 for one year, wherever its links are held, and the status of each result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...schemas.estimates import POOLED, Estimate
from ...schemas.statuses import (
    AT_BOUND,
    FEW_FIRMS,
    NO_FINAL_DEMAND,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
    SUPPLIED,
    gravest,
)
from ..shared.grouping import Codes, Flags, Floats
from ..stats.intervals import critical_value
from .economy import COMMON, Elasticities, Firms
from .elasticity_fit import ElasticityFit, FitSettings, estimate
from .input_demand import PurchaseBlock
from .link_passes import LinkStore, Passes, fixed_point, share_passes
from .price_equilibria import Baseline, CostResidual, Counterfactual, Pricing, compare, equilibrium

FEW_SELLERS = 5
"""An elasticity that fewer firms inform is flagged. A choice, not from the paper."""


@dataclass(frozen=True)
class ScenarioSettings:
    scenarios: Sequence[Pricing] = ("uniform_all", "uniform_b2b")
    residual: CostResidual = "proportional"
    max_iterations: int = 1000


@dataclass(frozen=True)
class Solution:
    settings: FitSettings
    fit: ElasticityFit
    draws: Floats
    """A row of elasticities for each bootstrap draw."""
    baseline: Baseline
    upstreamness: Floats
    counterfactuals: list[Counterfactual]

    @cached_property
    def statuses(self) -> list[str]:
        """Of sigma, rho, eta and each sector's sigma: the first of these that holds."""
        reasons = {
            SUPPLIED: ~np.isnan(self.settings.given),
            NOT_CONVERGED: np.full(len(self.fit.values), not self.fit.converged),
            NOT_IDENTIFIED: self.fit.unused | self.fit.confounded,
            AT_BOUND: self.fit.at_bound,
            FEW_FIRMS: _informative_firms(self.baseline.firms) < FEW_SELLERS,
        }
        return np.select(list(reasons.values()), list(reasons), OK).tolist()

    @property
    def solved(self) -> list[Counterfactual]:
        """The counterfactuals that have figures."""
        return [each for each in self.counterfactuals if each.states is not None]

    def status_of(self, counterfactual: Counterfactual) -> str:
        """Its own failure, or else the gravest status of the estimates that any markup uses."""
        if counterfactual.status != OK:
            return counterfactual.status
        each = zip(self.statuses, self.fit.unused, strict=True)
        return gravest(status for status, unused in each if not unused and status != SUPPLIED)


def solve(
    store: LinkStore, firms: Firms, settings: FitSettings, asked: ScenarioSettings
) -> Solution:
    # Section 4: the elasticities (equation 28), and the cost that they imply (equation 26).
    fit, draws = estimate(store, firms, settings)
    elasticities = Elasticities.from_vector(fit.values, settings.cournot)
    by_buyer = store.arrange(
        "buyer", partial(PurchaseBlock, firms=firms, elasticities=elasticities)
    )
    link_cost, reaches = share_passes(by_buyer, [_link_cost(), _reaches_final_use(firms)])
    base = Baseline(firms, elasticities, link_cost, reaches)

    # Section 5: an equilibrium for each pricing rule.
    failure = _why_unsolvable(fit, firms)
    rules: list[Pricing] = [] if failure else list(asked.scenarios)
    if rules and asked.residual == "purged":
        # Purging the residual moves the economy even while firms still discriminate.
        rules.append("discriminating")
    solvers = [equilibrium(base, rule, asked.residual, asked.max_iterations) for rule in rules]
    upstreamness, *points = share_passes(by_buyer, [_upstreamness(firms, reaches), *solvers])
    solved = dict(zip(rules, points, strict=True))
    counterfactuals = [
        Counterfactual(scenario, failure, {}) if failure else compare(base, scenario, solved)
        for scenario in asked.scenarios
    ]
    return Solution(settings, fit, draws, base, upstreamness, counterfactuals)


def _why_unsolvable(fit: ElasticityFit, firms: Firms) -> str | None:
    if not fit.converged:
        return NOT_CONVERGED
    if fit.confounded.any():
        return NOT_IDENTIFIED
    # Without households there is no welfare, and their only supplier has no finite price.
    return NO_FINAL_DEMAND if np.count_nonzero(firms.final_sales) < 2 else None


def _link_cost() -> Passes[Floats]:
    (cost,) = yield PurchaseBlock.old_cost
    return cost


def _reaches_final_use(firms: Firms) -> Passes[Flags]:
    """Whether any chain of sales leads from a firm to households or abroad."""
    reaches = firms.final_sales + firms.exports > 0
    while not reaches.all():
        (onward,) = yield partial(PurchaseBlock.sales_times, of_buyer=reaches)
        if not (onward[~reaches] > 0).any():
            break
        reaches = reaches | (onward > 0)
    return reaches


def _upstreamness(firms: Firms, reaches: Flags) -> Passes[Floats]:
    """One, plus the buyers' upstreamness weighted by their shares of the firm's sales.

    After Antràs, Chor, Fally and Hillberry (2012), as in online appendix 4.6. It is NaN in a
    closed loop of firms, and a sale into such a loop counts as final use.
    """

    def update(stages: Floats) -> Passes[tuple[Floats, None]]:
        (onward,) = yield partial(PurchaseBlock.sales_times, of_buyer=stages * reaches)
        return 1 + onward / firms.sales - stages, None

    found = yield from fixed_point(
        update, np.ones(len(firms)), tolerance=1e-10, max_iterations=1000
    )
    return np.where(reaches & found.converged, found.point, np.nan)


def elasticity_rows(solution: Solution, sectors: Sequence[str]) -> list[Estimate]:
    """Table 3, as rows of `network_estimates`."""
    settings, fit, base = solution.settings, solution.fit, solution.baseline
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
    for n, status in enumerate(solution.statuses):
        draws = solution.draws[np.isfinite(solution.draws[:, n]), n]
        # A spread needs two draws. That half of them must have succeeded is a choice.
        usable = status == OK and len(draws) >= max(2, settings.bootstrap / 2)
        low, high = interval(fit.values[n], draws, settings.bounds) if usable else (None, None)
        of_draws = {"draws": len(draws), "draws_at_bound": np.isin(draws, settings.bounds).sum()}
        rows.append(
            Estimate(
                model="elasticities",
                sample=names[n][0],
                term=names[n][1],
                estimate=None
                if status in (NOT_CONVERGED, NOT_IDENTIFIED)
                else float(fit.values[n]),
                std_error=float(np.std(draws, ddof=1)) if usable else None,
                ci_low=low,
                ci_high=high,
                n_obs=int(in_sample[n]),
                n_identifying=int(informative[n]),
                status=status,
                diagnostics=of_fit | {name: float(count) for name, count in of_draws.items()},
            )
        )
    return rows


def interval(value: float, draws: Floats, bounds: tuple[float, float]) -> tuple[float, float]:
    """Normal in the inverse elasticity, in which the model is close to linear."""
    half = critical_value() * np.std(1 / draws, ddof=1)
    ends = np.clip([1 / value + half, 1 / value - half], 1 / bounds[1], 1 / bounds[0])
    return float(1 / ends[0]), float(1 / ends[1])


def _informative_firms(firms: Firms) -> Codes:
    """For each parameter, how many firms have a markup that may depend on it."""
    by_sector = firms.sellers_by_sector
    to_final_use = np.count_nonzero(firms.final_sales + firms.exports)
    return np.append([to_final_use, by_sector.sum(), by_sector.sum()], by_sector)
