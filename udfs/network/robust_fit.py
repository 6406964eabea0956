"""The elasticities from costs that are noisy or mistyped, and the mistyped accounts mended.

Equation 27 divides by observed cost, which puts the noise in the denominator too, and gives a
firm whose cost is ten times too low the weight of thousands. Here the model's cost divides:

    sum over firms of X (observed / model cost - 1) = 0,

where X is the gradient of the log of the model's cost. This is the gamma quasi-likelihood, which
needs observed cost to be right only on average. Robust fits first find the firms to leave out.
Where links are imputed, a firm weighs less the more of its model cost may rest on them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from ..shared.grouping import Flags, Floats
from .economy import COMMON, LEAST_FIRMS, Firms, final_elasticity
from .elasticity_fit import (
    PRECISION,
    ElasticityFit,
    FitSettings,
    SalesBlock,
    final_profit,
    gauss_newton,
    normal_equations,
    resample,
)
from .firm_weights import FirmWeights
from .hidden_links import NOTHING, Hidden
from .link_passes import LinkStore, run_together

HUBER, TUKEY = 1.345, 4.685
"""In standard deviations: the usual constants, each 95% efficient under normal errors."""
LEAST_SPREAD = 0.08
"""Of log residuals, so that where most firms fit closely a small gap is no gross error."""

Criterion = Callable[[Floats], tuple[Floats, Floats, Floats]]
"""From observed over model cost to each firm's residual, weight and loss."""


@dataclass(frozen=True)
class Linear:
    """The model near some elasticities, a column a firm."""

    firms: Firms
    model_cost: Floats
    slopes: Floats
    """Of log(observed / model cost), in the inverses of sigma, rho, eta and the sector's sigma."""
    weight: Floats | float = 1.0
    """In the fit. The mean is one."""

    @classmethod
    def of(cls, firms: Firms, values: Floats, link_slopes: Floats, cournot: bool) -> "Linear":
        """From the slopes of profit on links at these elasticities."""
        profit, slope = final_profit(firms, 1 / values[:1], cournot)
        cost = _link_cost(firms, values, link_slopes) + firms.final_sales + firms.exports
        # The households' only supplier has no finite markup, and so would have no cost.
        cost = np.maximum(cost - profit[:, 0], 1e-12 * firms.sales)
        return cls(firms, cost, np.vstack([slope[:, 0], link_slopes]) / cost)

    @property
    def ratio(self) -> Floats:
        return self.firms.cost / self.model_cost

    def products(self, residual: Floats, weights: Floats | Flags) -> Floats:
        """By sector, the weighted 5 x 5 products of the slopes and the residual."""
        columns = np.vstack([self.slopes, residual])
        weighted = columns * (weights * self.weight)
        edges = np.append(0, np.cumsum(np.bincount(self.firms.sector)))
        return np.stack([weighted[:, a:b] @ columns[:, a:b].T for a, b in pairwise(edges)])

    def step(self, residual: Floats, weights: Floats | Flags, moving: Flags) -> Floats:
        """How far such residuals would move each inverse; NaN where no firm informs it."""
        hessian, gradient, _ = normal_equations(self.products(residual, weights))
        step = np.where(moving & (np.diag(hessian) == 0), np.nan, 0.0)
        return step - _inverse(hessian, moving) @ gradient

    def influence(self, kept: Flags, moving: Flags) -> Iterator[Floats]:
        """For each parameter, how far a unit residual of each firm would move its inverse."""
        inverse = _inverse(normal_equations(self.products(self.ratio, kept))[0], moving)
        weight = kept * self.weight
        for row in inverse:
            own = row[COMMON + self.firms.sector]
            yield -(row[:COMMON] @ self.slopes[:COMMON] + own * self.slopes[COMMON]) * weight

    def leverage(self, kept: Flags, moving: Flags) -> Floats:
        """The diagonal of the hat matrix."""
        leverage, own = np.zeros(len(kept)), COMMON + self.firms.sector
        for n, influence in enumerate(self.influence(kept, moving)):
            leverage -= influence * self.slopes[min(n, COMMON)] * (n < COMMON or own == n)
        return leverage


def _link_cost(firms: Firms, values: Floats, slopes: Floats) -> Floats:
    """Profit on links is homogeneous of degree one in the inverses, so its slopes give it."""
    profit = 1 / values[1:COMMON] @ slopes[:2] + slopes[2] / values[COMMON + firms.sector]
    return firms.network_sales - profit


def _inverse(hessian: Floats, moving: Flags) -> Floats:
    """Of the block of the parameters that move, and zero elsewhere."""
    size = np.sqrt(np.diag(hessian))
    scale = np.divide(moving, size, out=np.zeros(len(size)), where=size > 0)
    both = np.outer(scale, scale)
    return np.linalg.pinv(hessian * both, 1e-11, hermitian=True) * both


@dataclass(frozen=True)
class Screened:
    """The robust fit's last word on the firms."""

    linear: Linear
    """At the estimate, with the mended firms."""
    kept: Flags
    moving: Flags
    """The parameters that were estimated, and that the data pin down."""
    doubt: float
    """How far the screen may have moved the mean of observed over model cost."""


def estimate_robustly(
    store: LinkStore, firms: Firms, settings: FitSettings, hidden: Hidden = NOTHING
) -> tuple[ElasticityFit, Floats, Screened]:
    """As `elasticity_fit.estimate`, and which firms were kept."""
    model, values = _Model(store, firms, settings), settings.start
    kept, doubt = np.ones(len(firms), dtype=bool), 0.0
    if settings.screen is not None and len(firms) >= LEAST_FIRMS:
        # Huber's loss is convex, and so brings any start near enough for Tukey's, which is not.
        for criterion in (_huber, _tukey):
            spread = _spread(np.log(model.at(values).ratio))
            values = model.fit(partial(criterion, spread=spread), values, precision=1.0).values
        logs = np.log(model.at(values).ratio)
        logs, spread = logs - np.median(logs), _spread(logs)
        kept = np.abs(logs) <= settings.screen * spread
        # The firms left out may be only the tail of the noise, which the mean needs. Or they are
        # mistyped, and then as many smaller errors have passed, perhaps all on one side.
        tail = np.expm1(np.sign(logs) * settings.screen * spread) * ~kept
        doubt = float(np.hypot(tail.mean(), (1 - kept.mean()) * spread))
    if hidden:
        # A first fit trusts the firms that rest least on imputed links. Their residuals then show
        # how much noise there is besides.
        model.mend(kept, values)
        weights = FirmWeights.of(model.firms, hidden)
        model.weight = weights.given(constant=0.0, slope=1.0)
        for _ in range(2):
            values = model.fit(partial(_gamma, kept=kept), values, precision=1.0).values
            model.weight = weights.fitted_to(model.at(values).ratio - 1, kept)
    # Mending a firm's final sales moves the others' shares of final demand, and so the estimate.
    for _ in range(1 if kept.all() else 2):
        model.mend(kept, values)
        fit = model.fit(partial(_gamma, kept=kept), values, PRECISION)
        values = fit.values
    model.mend(kept, values)

    linear = model.at(values)
    moving = np.isnan(settings.given) & ~fit.unused & ~fit.confounded
    screened = Screened(linear, kept, moving, doubt)
    squares = float(np.sum((linear.ratio - 1)[kept] ** 2))
    fit = replace(fit, sum_of_squares=squares, passes=model.passes)
    return fit, _bootstrap(screened, fit, settings), screened


def _spread(logs: Floats) -> float:
    """The median absolute deviation, scaled to a normal's standard deviation."""
    return max(float(np.median(np.abs(logs - np.median(logs))) / ndtri(0.75)), LEAST_SPREAD)


def _huber(ratio: Floats, spread: float) -> tuple[Floats, Floats, Floats]:
    logs, limit = np.log(ratio), HUBER * spread
    inside = np.minimum(np.abs(logs), limit)
    return logs, limit / np.maximum(np.abs(logs), limit), inside * (2 * np.abs(logs) - inside)


def _tukey(ratio: Floats, spread: float) -> tuple[Floats, Floats, Floats]:
    logs, limit = np.log(ratio), TUKEY * spread
    far = np.minimum((logs / limit) ** 2, 1)
    return logs, (1 - far) ** 2, limit**2 * far * (1 - far + far**2 / 3)


def _gamma(ratio: Floats, kept: Flags) -> tuple[Floats, Floats, Floats]:
    return ratio - 1, kept.astype(float), 2 * (ratio - 1 - np.log(ratio)) * kept


class _Model:
    """Each firm's cost in the model (equation 26), at one pass over the links for each trial."""

    def __init__(self, store: LinkStore, firms: Firms, settings: FitSettings) -> None:
        self.sum_over_links = store.arrange("seller", partial(SalesBlock, firms=firms))
        self.reported = self.firms = firms
        self.settings, self.passes = settings, 0
        self.weight: Floats | float = 1.0
        self.last: tuple[Floats, Floats] | None = None

    def _link_slopes(self, values: Floats) -> Floats:
        inverse, cournot = 1 / values, self.settings.cournot
        if self.last is None or not np.allclose(values, self.last[0], rtol=1e-15, atol=0):
            (slopes,) = self.sum_over_links(lambda block: [block.link_slopes(inverse, cournot)])
            self.last, self.passes = (values, slopes), self.passes + 1
        return self.last[1]

    def at(self, values: Floats) -> Linear:
        linear = Linear.of(self.firms, values, self._link_slopes(values), self.settings.cournot)
        return replace(linear, weight=self.weight)

    def fit(self, criterion: Criterion, start: Floats, precision: float) -> ElasticityFit:
        def one_pass(trials: dict[int, Floats]) -> list[Floats]:
            linear = self.at(1 / trials[0])
            residual, weights, loss = criterion(linear.ratio)
            products = linear.products(residual, weights)
            # The search reads what it minimises from the place of the sum of squares.
            products[:, -1, -1] = np.bincount(self.firms.sector, loss * self.weight)
            return [products]

        search = gauss_newton(self.settings, start, precision**2 / len(self.firms))
        return run_together([search], one_pass)[0]

    def mend(self, kept: Flags, values: Floats) -> None:
        if not kept.all():
            usual = float(self.at(values).ratio[kept].mean())
            link_cost = _link_cost(self.firms, values, self._link_slopes(values))
            cournot = self.settings.cournot
            self.firms = mended(self.reported, kept, link_cost, values[0], cournot, usual)


def mended(
    firms: Firms, kept: Flags, link_cost: Floats, sigma: float, cournot: bool, usual: float
) -> Firms:
    """The firms, with one amount changed in each that was not kept, so that it fits the model.

    Its links are reported apart from its accounts, and stay. Of its sales, labour and imports, the
    one taken for mistyped is that whose mending leaves labour's share of cost the most ordinary.
    `usual` is observed over model cost among the firms that were kept.
    """
    bad, link_cost = firms[np.flatnonzero(~kept)], link_cost[~kept]
    others, goods = firms.final_sales[kept].sum(), bad.purchases + bad.imports

    def cost_of_final(sales: Floats) -> Floats:
        """For each unit sold. A firm is taken to have at most half of final demand."""
        share = np.minimum(sales / np.maximum(sales + others, 1e-300), 0.5)
        return 1 - 1 / final_elasticity(share, sigma, cournot)

    # The sales that its cost would pay for. Too much comes off final sales first, then exports.
    spare = bad.cost / usual - link_cost
    exports = np.clip(spare / (1 - 1 / sigma), 0, bad.exports)
    final = np.zeros(len(bad))
    for _ in range(20):
        final = np.maximum(spare - bad.exports * (1 - 1 / sigma), 0) / cost_of_final(final)
    # The labour, or the imports, that its sales would call for.
    outside = bad.final_sales * cost_of_final(bad.final_sales) + bad.exports * (1 - 1 / sigma)
    gap = usual * (link_cost + outside) - bad.cost
    labor, imports = bad.labor + gap, bad.imports + gap

    buying = kept & (firms.purchases + firms.imports > 0)
    odds = firms.labor[buying] / (firms.purchases + firms.imports)[buying]
    ordinary = np.median(odds) if len(odds) else 1.0

    def oddity(labor: Floats, goods: Floats, possible: Flags) -> Floats:
        with np.errstate(all="ignore"):
            # A firm that buys nothing gives no clue. The choice that makes it smaller is safer.
            odd = np.where(goods > 0, np.abs(np.log(labor / goods / ordinary)), labor / bad.labor)
        return np.where(possible, odd, np.inf)

    choice = np.argmin(
        [
            oddity(labor, goods, labor > 0),
            oddity(bad.labor, goods, spare >= 0),
            oddity(bad.labor, goods + gap, (gap < 0) & (imports >= 0)),
        ],
        axis=0,
    )
    found = {"labor": (0, labor), "final_sales": (1, final), "exports": (1, exports)}
    amounts = {}
    for name, (case, values) in (found | {"imports": (2, imports)}).items():
        amounts[name] = getattr(firms, name).copy()
        amounts[name][~kept] = np.where(choice == case, values, getattr(bad, name))
    return firms.with_amounts(**amounts)


def _bootstrap(screened: Screened, fit: ElasticityFit, settings: FitSettings) -> Floats:
    """A row of elasticities for each resample of firms, by one step from the estimate."""
    linear, kept, moving = screened.linear, screened.kept, screened.moving
    if not (settings.bootstrap and fit.converged and moving.any()):
        return np.empty((0, len(moving)))
    # A firm pulls the fit toward itself, so its residual understates its error (HC3).
    residual = (linear.ratio - 1) / np.maximum(1 - linear.leverage(kept, moving), 0.1)
    resamples = (resample(linear.firms.sector, settings.seed, n) for n in range(settings.bootstrap))
    steps = np.stack([linear.step(residual, 1.0 * kept * times, moving) for times in resamples])
    # Draws may pass the bounds: cutting them off there would hide how little is known.
    return np.where(np.isnan(settings.given) & ~moving, np.nan, 1 / (1 / fit.values + steps))
