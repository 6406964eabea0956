"""Equations 3 to 6 and pass-through, solved on one regression's sums.

Demeaning leaves the paper's equations no constant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...schemas.estimates import Estimate
from ...schemas.jobs.pricing_to_market import CUMULATIVE, SHOCK, rate_terms
from ...schemas.statuses import OK, gravest
from ..shared.grouping import Floats, Ints
from ..stats.regression import INTERCEPT, Equation, Moments, Solution, Solved, noise_floor
from ..stats.regression.least_squares import solve
from . import shocks
from .export_cells import PRICE, QUANTITY, RATE, TARIFF
from .persistence import Histories, Persistence
from .samples import CHANGES, LEVELS, WEIGHTED, Design, Rows, Sample, Samples, is_whole, name_of
from .shocks import ByKey, Error, Jackknife

FIRST_STAGE = "first_stage"
"""A model whose one slope measures the strength of `cmde`'s instruments."""
SUM_TO = "sum to "
"""Starts the term of the sum of the rate's coefficients up to a lag."""

_MOST_PRODUCTS = 5_000_000  # numbers, in the matrices by destination of one regression


@dataclass(frozen=True)
class Sums:
    """All that one regression needs of its rows. The last three are for `cluster: shock`."""

    n_obs: Ints
    n_identifying: Ints
    variety_years: int
    moments: Moments
    lost: ByKey | None = None
    """See `Jackknife`."""
    by_market: ByKey | None = None
    histories: Histories | None = None

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sums(*(None if one is None else one + more for one, more in pairs))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Slope:
    """A coefficient or a sum of them. See `shocks` for `influence` and `residual`."""

    row: Estimate
    """With no standard error yet."""
    sample: Sample
    design: Design
    influence: Floats
    residual: Floats
    rows: int
    """Those that identify its regression."""
    error: Error | None = None

    @property
    def is_estimated(self) -> bool:
        return self.row.status == OK


@dataclass(frozen=True)
class Equations:
    samples: Samples
    price_controls: tuple[str, ...] = ()
    demand_controls: tuple[str, ...] = ()
    cluster: str | None = SHOCK

    def sums(self, design: Design, rows: Rows, histories: bool = False) -> Sums:
        markets, market, weights = self.samples.markets, rows.cells.market, rows.weights
        absorbed = variety_years = 0
        if patterns := rows.patterns:
            # A grid of D destinations and T years has D + T - 1 effects, spread over its rows.
            destinations, years = patterns.n_destinations, patterns.n_years
            absorbed = round(float(np.sum((destinations + years - 1) / (destinations * years))))
            variety_years = round(float(np.sum(1 / destinations)))
        moments = Moments.of(rows.levels, rows.values, weights, absorbed)
        sums = Sums(rows.n_obs, rows.n_identifying, variety_years, moments)
        if self.cluster != SHOCK:
            return sums
        if not patterns:
            keys = shocks.destination_and_time(markets).take(market)
            return replace(sums, lost=ByKey.products(keys, rows.values, None))

        weighted = rows.values if weights is None else rows.values * weights
        sums = replace(sums, by_market=ByKey.sums(market, weighted))
        by_country = ("country", None) in design.sample
        if not by_country and len(markets.names) * len(weighted) ** 2 <= _MOST_PRODUCTS:
            stretch = destinations / (destinations - 1) * (1 if weights is None else weights)
            lost = ByKey.products(markets.destination.take(market), rows.values, stretch)
            sums = replace(sums, lost=lost)
        wanted = histories or sums.lost is None or not is_whole(design.sample)
        return replace(sums, histories=Histories.of(rows, markets)) if wanted else sums

    def by_model(self, design: Design) -> dict[str, Equation]:
        tariff = (TARIFF,) * self.samples.markets.has_tariffs
        price, demand = self.price_controls + tariff, self.demand_controls + tariff
        slopes = range(len(self.samples.slopes.get(design.sample, ()))) or [None]
        rates = tuple(term for slope in slopes for term in self.samples.rate_terms(slope))
        if design.kind == CHANGES:
            return {"pass_through": Equation(PRICE, (*rates, *price, INTERCEPT))}
        # (3): the markup elasticity, which Table 7 weights by value.
        model = "tpsfe_weighted" if design.kind == WEIGHTED else "tpsfe"
        if not is_whole(design.sample):
            return {model: Equation(PRICE, (*rates, *price, *self.samples.dummies(design.sample)))}
        models = {model: Equation(PRICE, (*rates, *price))}
        if design.kind == LEVELS:
            # (4) and (5), which are 2SLS with the rate as the instrument for the price.
            models[FIRST_STAGE] = Equation(PRICE, (*rates, *demand))
            models["cmde"] = Equation(QUANTITY, demand, (PRICE,), rates)
            # (6): the same with no instrument.
            models["naive"] = Equation(QUANTITY, (PRICE, *demand))
        return models

    def solve(self, design: Design, sums: Sums) -> Iterator[Slope]:
        variables, moments = self.samples.variables(design), sums.moments
        shift = np.zeros(len(variables))
        floor = noise_floor(moments, shift)
        for model, equation in self.by_model(design).items():
            solution = solve(equation, variables, moments.cross, floor, shift)
            # Only the statuses and diagnostics are wanted, and no first stage.
            plain = Equation(equation.outcome, equation.terms)
            solved = Solved(
                variables, moments, [replace(solution, equation=plain)], self._nested(design, sums)
            )
            fit = solved.fit(plain, "iid", (), 0)
            error = self._errors(design, sums, solution, floor, fit.dof)
            for at, sample in enumerate(self.samples.slopes.get(design.sample, [design.sample])):
                own = self.samples.rate_terms(None if is_whole(design.sample) else at)
                contrasts = self._contrasts(model, solution, own)
                for term, contrast in contrasts.items() if is_whole(sample) else ():
                    used = np.flatnonzero(contrast)
                    single = fit.term_diagnostics.get(fit.terms[used[0]], {})
                    row = Estimate(
                        model=model,
                        sample=name_of(sample),
                        term=term,
                        estimate=float(contrast[used] @ fit.coefficients[used]),
                        n_obs=int(sums.n_obs[at]),
                        n_identifying=int(sums.n_identifying[at]),
                        status=gravest(fit.statuses[index] for index in used),
                        diagnostics={**fit.diagnostics, **(single if len(used) == 1 else {})},
                    )
                    weights = solution.influence @ contrast, solution.residual
                    found = error(contrast) if self.cluster == SHOCK and row.status == OK else None
                    yield Slope(row, sample, design, *weights, moments.rows, found)

    def _contrasts(self, model: str, solution: Solution, own: tuple[str, ...]) -> dict[str, Floats]:
        """Each term of one sample, as weights on the coefficients. `own` are its rates."""
        terms = np.array(solution.equation.terms, dtype=object)
        common = [*self.samples.markets.variables[self.samples.lags + 3 :], PRICE]
        contrasts = {term: (terms == term) * 1.0 for term in terms if term in common}
        if solution.equation.outcome != PRICE:
            return contrasts
        rates = np.array([terms == term for term in own], dtype=float)
        if model == FIRST_STAGE:
            # The fitted price, whose t² is the instruments' Wald statistic if errors are alike.
            rates = rates[rates @ solution.identified > 0] if solution.identified[0] else rates[:1]
            slopes = (
                np.linalg.pinv(rates @ solution.bread @ rates.T) @ rates @ solution.coefficients
            )
            return {RATE: slopes @ rates if len(rates) > 1 and slopes.any() else rates[0]}
        names = rate_terms(self.samples.lags)
        contrasts = dict(zip(names, rates, strict=True)) | contrasts
        if self.samples.lags:
            contrasts[CUMULATIVE] = rates.sum(axis=0)
            contrasts |= {SUM_TO + n: c for n, c in zip(names, rates.cumsum(axis=0), strict=True)}
        return contrasts

    def _errors(
        self, design: Design, sums: Sums, solution: Solution, floor: Floats, dof: int
    ) -> Callable[[Floats], Error]:
        """From weights on the coefficients to the first kind of error that the data allow."""
        markets, variables = self.samples.markets, self.samples.variables(design)
        equation, lost, by_market = solution.equation, sums.lost, sums.by_market
        terms = np.array([variables.index(term) for term in equation.terms])
        unexplained = solution.residual @ sums.moments.cross @ solution.residual
        if self.cluster != SHOCK or unexplained <= floor[variables.index(equation.outcome)]:
            return lambda _: Error(0.0, dof)  # an exact fit leaves no room for any shock
        if by_market is None:
            assert lost is not None
            ways = {way: Jackknife(solution, terms, c) for way, c in shocks.both_ways(lost).items()}
            return lambda contrast: shocks.by_destination_and_time(ways, contrast)

        jackknife = lost and Jackknife(solution, terms, lost)
        scores = cache(lambda: shocks.shock_scores(by_market, markets))
        # A confidence set needs instruments that are the same for all of a market's rows.
        shared = {*equation.exogenous, *equation.instruments} <= set(markets.series)

        @cache
        def modelled(histories: Histories | None = sums.histories) -> Persistence | None:
            if histories is None:
                return None
            tiny = 1e-9 * np.diag(histories.cross) + floor * sums.moments.rows / sums.moments.weight
            plain = solve(equation, variables, histories.cross, tiny, np.zeros(len(variables)))
            return Persistence.of(design, (solution, plain), by_market, histories, markets, dof)

        def error(contrast: Floats) -> Error:
            if not jackknife or np.isnan((found := shocks.by_destination(jackknife, contrast)).dof):
                return model.error(contrast) if (model := modelled()) else Error()
            if shared and not markets.has_tariffs and found.dof >= shocks.MANY_DESTINATIONS:
                return shocks.with_confidence_set(found, jackknife, contrast, scores())
            return found

        return error

    def _nested(self, design: Design, sums: Sums) -> int:
        """The fixed effects that lie inside clusters, and so cost no degrees of freedom."""
        if self.cluster == "firm" and design.kind != CHANGES:  # all but the constant
            return sums.moments.absorbed - 1
        if self.cluster == "destination":  # those of fidD; a variety's year spans destinations
            return sums.moments.absorbed - sums.variety_years
        return 0
