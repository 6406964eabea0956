"""Sections 4 and 5 for one year, wherever its links are held, and the status of each result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...schemas.estimates import POOLED, Estimate
from ...schemas.statuses import (
    AT_BOUND,
    BOOTSTRAP_FAILED,
    CENSORED,
    FEW_FIRMS,
    INCONSISTENT_INPUTS,
    NO_FINAL_DEMAND,
    NOT_CONVERGED,
    NOT_IDENTIFIED,
    OK,
    SUPPLIED,
    gravest,
)
from ..shared.grouping import Codes, Flags, Floats
from ..stats.intervals import critical_value
from .economy import COMMON, Elasticities, Firms, Records, Side
from .elasticity_fit import ElasticityFit, FitSettings, estimate
from .hidden_links import Hidden
from .imputation import complete
from .input_checks import Findings, examine, r_squared
from .input_demand import PurchaseBlock
from .link_passes import BuildBlock, LinkStore, Passes, SumOverLinks, fixed_point, share_passes
from .link_sizes import LinkSizes
from .price_equilibria import Baseline, CostResidual, Counterfactual, Pricing, compare, equilibrium
from .robust_fit import estimate_robustly
from .uncertainty import WelfareErrors, doubts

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
    """With the mended amounts of the firms that were not kept."""
    kept: Flags
    findings: Findings
    upstreamness: Floats
    counterfactuals: list[Counterfactual]
    shifts: Mapping[str, Floats] = field(default_factory=dict)
    """By source, the likely error that incomplete records leave in each inverse elasticity."""

    @property
    def of_inputs(self) -> str:
        """The status that the inputs give to all that is computed from them."""
        if self.findings.contradictions:
            return INCONSISTENT_INPUTS
        return CENSORED if self.findings.censored else OK

    @cached_property
    def statuses(self) -> list[str]:
        """Of sigma, rho, eta and each sector's sigma: the first of these that holds."""
        count = len(self.fit.values)
        reasons = [
            (SUPPLIED, ~np.isnan(self.settings.given)),
            (NOT_CONVERGED, np.full(count, not self.fit.converged)),
            (NOT_IDENTIFIED, self.fit.unused | self.fit.confounded),
            (self.of_inputs, np.full(count, self.of_inputs != OK)),
            (AT_BOUND, self.fit.at_bound),
            (FEW_FIRMS, self.informative_firms < FEW_SELLERS),
        ]
        return np.select(
            [holds for _, holds in reasons], [word for word, _ in reasons], OK
        ).tolist()

    @cached_property
    def informative_firms(self) -> Codes:
        """For each parameter, how many firms in the fit have a markup that may depend on it."""
        firms = self.baseline.firms
        by_sector = np.bincount(firms.sector, self.kept & (firms.buyers > 0)).astype(np.int64)
        to_final_use = np.count_nonzero((firms.final_sales + firms.exports)[self.kept])
        return np.append([to_final_use, by_sector.sum(), by_sector.sum()], by_sector)

    @property
    def solved(self) -> list[Counterfactual]:
        """The counterfactuals that have figures."""
        return [each for each in self.counterfactuals if each.states is not None]

    @property
    def of_markups(self) -> str:
        """The gravest status of the inputs, and of the estimates that any markup uses."""
        each = zip(self.statuses, self.fit.unused, strict=True)
        used = [status for status, unused in each if not unused and status != SUPPLIED]
        return gravest([*used, self.of_inputs])

    def status_of(self, counterfactual: Counterfactual) -> str:
        """Its own failure, unless the inputs explain that, or else the status of the markups."""
        if counterfactual.status != OK:
            return gravest([counterfactual.status, self.of_inputs])
        measured = np.isfinite(counterfactual.std_error or 0)
        return gravest([self.of_markups, OK if measured else BOOTSTRAP_FAILED])

    def sector_sigmas(self, sectors: Sequence[str]) -> dict[str, float]:
        """Of the sectors that have one."""
        each = zip(sectors, self.fit.values[COMMON:], self.statuses[COMMON:], strict=True)
        return {
            name: x for name, x, status in each if status not in (NOT_CONVERGED, NOT_IDENTIFIED)
        }


def solve(
    store: LinkStore,
    firms: Firms,
    settings: FitSettings,
    asked: ScenarioSettings,
    records: Records | None = None,
) -> Solution:
    # Section 4: the elasticities (equation 28), and the cost that they imply (equation 26).
    records, reported = records or Records.complete(firms), firms
    firms, hidden = complete(store, firms, records)
    noise, completed = reported.cost - firms.cost, _WithHiddenSales(store, hidden)
    if settings.robust:
        fit, draws, screened = estimate_robustly(completed, firms, settings, hidden)
        firms, kept = screened.linear.firms, screened.kept
    else:
        (fit, draws), kept = estimate(completed, firms, settings), np.ones(len(firms), dtype=bool)
    elasticities = Elasticities.from_vector(fit.values, settings.cournot)
    by_buyer = store.arrange(
        "buyer", partial(PurchaseBlock, firms=firms, elasticities=elasticities, hidden=hidden)
    )
    link_cost, reaches = share_passes(
        by_buyer, [_link_cost(hidden), _reaches_final_use(firms, hidden)]
    )
    base = Baseline(firms, elasticities, link_cost, reaches, hidden)
    sizes = LinkSizes.of(by_buyer, lambda block: block.value[: block.recorded])
    estimated = fit.converged and bool(np.isnan(settings.given).any())
    findings = examine(reported, records, sizes, base, kept, estimated)

    # Section 5: an equilibrium for each pricing rule.
    failure = INCONSISTENT_INPUTS if findings.other_units else _why_unsolvable(fit, firms)
    rules: list[Pricing] = [] if failure else list(asked.scenarios)
    if rules and asked.residual == "purged":
        # Purging the residual moves the economy even while firms still discriminate.
        rules.append("discriminating")
    solvers = [equilibrium(base, rule, asked.residual, asked.max_iterations) for rule in rules]
    upstreamness, *points = share_passes(by_buyer, [_upstreamness(base), *solvers])
    solved = dict(zip(rules, points, strict=True))
    counterfactuals = [
        Counterfactual(scenario, failure, {}) if failure else compare(base, scenario, solved)
        for scenario in asked.scenarios
    ]
    solution = Solution(settings, fit, draws, base, kept, findings, upstreamness, counterfactuals)
    if not (settings.bootstrap and fit.converged and solution.of_inputs == OK):
        return solution

    # Beyond the paper: what incomplete records may have done, and the errors of welfare.
    doubted = {}
    if settings.robust:
        signs = sizes, noise, findings.surcharge
        doubted = doubts(by_buyer, base, screened, records, *signs, settings.seed)
    errors = {}
    if solution.solved:
        settled = {rule: point for rule, point in solved.items() if point.converged}
        again = WelfareErrors(by_buyer, base, asked.residual, settled, store.at_once)
        errors = again.parts(_covariance(1 / draws), kept, doubted)
    return replace(
        solution,
        counterfactuals=[
            replace(each, errors=errors[each.scenario]) if each.states else each
            for each in counterfactuals
        ],
        shifts={
            f"{name}{suffix}": error
            for name, doubt in doubted.items()
            for suffix, error in (("", doubt.shift), ("_margin", -doubt.margin))
            if isinstance(error, np.ndarray)
        },
    )


@dataclass(frozen=True)
class _WithHiddenSales:
    """The `LinkStore` for the fit, which arranges links by seller."""

    store: LinkStore
    hidden: Hidden
    at_once: int = 1

    def arrange(self, side: Side, build: BuildBlock) -> SumOverLinks:
        hidden = self.hidden
        return self.store.arrange(side, lambda links, span: build(hidden.sold(links, span), span))


def _covariance(draws: Floats) -> Floats:
    """A draw that could not estimate a parameter adds nothing for it."""
    known = np.isfinite(draws)
    count = known.sum(axis=0)
    mean = np.where(known, draws, 0).sum(axis=0) / np.maximum(count, 1)
    scaled = np.where(known, draws - mean, 0) / np.sqrt(np.maximum(count - 1, 1))
    return scaled.T @ scaled


def _why_unsolvable(fit: ElasticityFit, firms: Firms) -> str | None:
    if not fit.converged:
        return NOT_CONVERGED
    if fit.confounded.any():
        return NOT_IDENTIFIED
    # Without households there is no welfare, and their only supplier has no finite price.
    return NO_FINAL_DEMAND if np.count_nonzero(firms.final_sales) < 2 else None


def _link_cost(hidden: Hidden) -> Passes[Floats]:
    (cost,) = hidden.passed_on((yield PurchaseBlock.old_cost))
    return cost


def _reaches_final_use(firms: Firms, hidden: Hidden) -> Passes[Flags]:
    """Whether any chain of sales leads from a firm to households or abroad."""
    reaches = firms.final_sales + firms.exports > 0
    while not reaches.all():
        (onward,) = hidden.passed_on((yield partial(PurchaseBlock.sales_times, of_buyer=reaches)))
        if not (onward[~reaches] > 0).any():
            break
        reaches = reaches | (onward > 0)
    return reaches


def _upstreamness(base: Baseline) -> Passes[Floats]:
    """One, plus the buyers' upstreamness weighted by their shares of the firm's sales.

    After Antràs, Chor, Fally and Hillberry (2012), as in online appendix 4.6. It is NaN in a
    closed loop of firms, and a sale into such a loop counts as final use.
    """
    firms, reaches = base.firms, base.reaches_final_use

    def update(stages: Floats) -> Passes[tuple[Floats, None]]:
        sums = yield partial(PurchaseBlock.sales_times, of_buyer=stages * reaches)
        (onward,) = base.hidden.passed_on(sums)
        return 1 + onward / firms.sales - stages, None

    found = yield from fixed_point(
        update, np.ones(len(firms)), tolerance=1e-10, max_iterations=1000
    )
    return np.where(reaches & found.converged, found.point, np.nan)


def elasticity_rows(solution: Solution, sectors: Sequence[str]) -> list[Estimate]:
    """Table 3, as rows of `network_estimates`."""
    settings, fit, base = solution.settings, solution.fit, solution.baseline
    firms, kept = base.firms, solution.kept
    names = [(POOLED, term) for term in ("sigma", "rho", "eta")]
    names += [(sector, "sigma_sector") for sector in sectors]
    in_sample = np.append([len(firms)] * COMMON, np.bincount(firms.sector))
    of_fit = {
        "rms_residual": float(np.sqrt(fit.sum_of_squares / kept.sum())),
        "r_squared": r_squared(firms.cost[kept], base.model_cost[kept]),
        "passes": float(fit.passes),
        "gross_errors": float((~kept).sum()),
    }
    rows = []
    for n, status in enumerate(solution.statuses):
        draws = solution.draws[np.isfinite(solution.draws[:, n]), n]
        outside = (draws <= settings.bounds[0]) | (draws >= settings.bounds[1])
        value = float(fit.values[n])
        shifts = {name: shift[n] for name, shift in solution.shifts.items()}
        row = Estimate(
            model="elasticities",
            sample=names[n][0],
            term=names[n][1],
            estimate=None if status in (NOT_CONVERGED, NOT_IDENTIFIED) else value,
            n_obs=int(in_sample[n]),
            n_identifying=int(solution.informative_firms[n]),
            status=status,
            diagnostics=of_fit
            | {"draws": float(len(draws)), "draws_at_bound": float(outside.sum())}
            | {f"error_{name}": float(-shift * value**2) for name, shift in shifts.items()},
        )
        # A spread needs two draws. That half of them must have succeeded is a choice.
        if status == OK and len(draws) >= max(2, settings.bootstrap / 2):
            spread = float(np.linalg.norm([np.std(1 / draws, ddof=1), *shifts.values()]))
            dof = min(len(draws), solution.informative_firms[n]) - 1 if settings.robust else np.inf
            low, high = interval(value, critical_value(dof) * spread, settings.bounds)
            error = spread * value**2 if settings.robust else float(np.std(draws, ddof=1))
            row = replace(row, std_error=error, ci_low=low, ci_high=high)
        rows.append(row)
    return rows


def interval(value: float, margin: float, bounds: tuple[float, float]) -> tuple[float, float]:
    """Symmetric in the inverse elasticity, in which the model is close to linear."""
    ends = np.clip([1 / value + margin, 1 / value - margin], 1 / bounds[1], 1 / bounds[0])
    return float(1 / ends[0]), float(1 / ends[1])


def welfare_rows(solution: Solution) -> list[Estimate]:
    """Tables 4 and 5, as rows of `network_estimates`."""
    rows = []
    for each in solution.counterfactuals:
        row = Estimate(
            model="counterfactuals",
            sample=each.scenario,
            term="welfare",
            estimate=each.aggregates().get("welfare"),
            n_obs=len(solution.kept),
            status=solution.status_of(each),
            diagnostics=each.checks | {f"error_{name}": x for name, x in each.errors.items()},
        )
        if row.estimate is not None and each.std_error is not None:
            margin = critical_value(solution.settings.bootstrap - 1) * each.std_error
            low, high = row.estimate - margin, row.estimate + margin
            row = replace(row, std_error=each.std_error, ci_low=low, ci_high=high)
        rows.append(row)
    return rows
