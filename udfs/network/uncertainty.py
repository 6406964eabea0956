"""What incomplete records add to the elasticities' errors, and the standard errors of welfare.

The effect of lost records is measured by losing as much again, and seeing how far the results move.
Each such move counts as an independent error, beside that of sampling.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..shared.grouping import Flags, Floats
from .economy import COMMON, LEAST_FIRMS, Elasticities, Records
from .imputation import LEAST_LABOR
from .input_demand import TRACE, Loss, PurchaseBlock, Variant
from .link_passes import ByFirm, FixedPoint, Passes, SumOverLinks, share_passes
from .link_sizes import LinkSizes
from .price_equilibria import Baseline, CostResidual, Pricing, State, nearby_state
from .robust_fit import Linear, Screened

NEGLIGIBLE = 1e-9
"""A share of value, a residual or an error of an inverse that is too small to follow up."""
MARGIN = 0.5
"""Of the sum of firms' pulls without their signs, so that a 95% interval about reaches it."""
SMALL_LINKS, ANY_LINKS = 1.0, 1 / 3
"""See `Doubt.unpriced`. Small links' prices mostly move one way, and others' moves mostly cancel.
These are choices, made on simulated economies."""
IMPUTED_MARKUPS = 0.03
"""The standard error of their mean, in logs. In simulated economies it was off by up to 0.05."""
MOST_INFLUENCE = 5
"""See `_informed`: a variant has then lost all but a twenty-fifth of the information. A choice."""
STEP = 0.002
"""In an inverse elasticity, for the derivative of welfare."""


@dataclass(frozen=True)
class Doubt:
    """Another reading of the data. `times` the difference that it makes is the likely error."""

    variant: Variant
    times: float = 1.0
    shift: Floats | float = 0.0
    """The likely error in each inverse elasticity, with its sign."""
    margin: Floats | float = 0.0
    """A further standard error in each, since firms' pulls that cancel here need not have."""
    unpriced: float = 0.0
    """The part of the lost links' changes in price that counts as a standard error of welfare."""


def doubts(
    by_buyer: SumOverLinks,
    base: Baseline,
    screened: Screened,
    records: Records,
    sizes: LinkSizes,
    removed: Floats,
    surcharge: float,
    seed: int,
) -> dict[str, Doubt]:
    """By name, those that the records give cause for.

    `removed` from costs was taken for noise, and `surcharge` is a tax that the links may include.
    """
    firms, kept = base.firms, screened.kept
    inverse, found = 1 / base.elasticities.vector, {}

    def add(name: str, variant: Variant, times: float = 1.0, unpriced: float = 0.0) -> None:
        (slopes,) = by_buyer(lambda block: [block.under(variant).profit_slopes()])
        slopes = variant.hidden.passed_on(slopes)
        other = Linear.of(variant.firms, 1 / inverse, slopes, base.elasticities.cournot)
        other = replace(other, weight=screened.linear.weight)
        among = kept & ~variant.loss.firms if variant.loss else kept
        moved = other.ratio / screened.linear.ratio - 1
        both = (each.influence(among, screened.moving) for each in (other, screened.linear))
        pulls = (times * moved * _informed(*pair) for pair in zip(*both, strict=True))
        shift, gross = np.transpose([(pull.sum(), np.abs(pull).sum()) for pull in pulls])
        found[name] = Doubt(variant, times, shift, MARGIN * gross, times * unpriced)

    # Noise in materials falls on both sides of the records, and only the excess was counted.
    excess = np.where(kept & records.counted, np.nan_to_num(records.excess), 0)
    over, under = (np.sum(part.clip(0) / firms.sales) for part in (excess, -excess))
    noise = min(under / over, 1.0) if over else 0.0
    if noise * over > NEGLIGIBLE * len(firms):
        # The other reading: as spending what was taken for noise, or else the reverse.
        more = removed.clip(0) * kept if removed.any() else -noise * excess.clip(0)
        add("materials", _with_labor(base, firms.labor + more))

    links, unrecorded = firms.purchases.sum(), (1 - noise) * excess.clip(0).sum()
    knows = records.counted & np.isfinite(records.excess)
    # The estimate from the sizes of links is rough. Materials measure it, but may hold more.
    hidden = sizes.under_threshold()
    hidden = min(unrecorded, 3 * hidden) if records.has_materials else hidden
    nobody = np.zeros(len(firms), dtype=bool)
    if base.hidden and records.has_materials:
        hidden, loss = base.hidden.purchases.sum(), Loss(nobody, pools=0.0)
        add("threshold", _after(by_buyer, base, loss), unpriced=ANY_LINKS)
        # All imputed markups may be off the same way, which undoing them need not show.
        off = IMPUTED_MARKUPS * base.hidden.sales.sum(axis=0) / firms.sales
        shifts = [pull @ off for pull in screened.linear.influence(kept, screened.moving)]
        doubt = found["threshold"]
        found["threshold"] = replace(doubt, margin=np.hypot(doubt.margin, shifts))
    elif hidden > NEGLIGIBLE * links:
        loss = Loss(nobody, sizes.cut_for(min(hidden, links / 2)), pools=0.0)
        add("threshold", _after(by_buyer, base, loss, knows), unpriced=SMALL_LINKS)

    left = (1 - records.outside) * links / (links + max(unrecorded - hidden, 0))
    if 1 - left > NEGLIGIBLE and len(firms) >= LEAST_FIRMS:
        variant = _after(by_buyer, base, Loss(_every_few(len(firms), left, seed)))
        again = 1 - variant.firms.purchases.sum() / links
        if again > 0.01:
            add("outside", variant, (1 - left) / again, ANY_LINKS)
    if surcharge:
        # This reading undoes the flaw and does not repeat it, hence the sign.
        loss = Loss(nobody, part=1 / (1 + surcharge))
        add("tax", _after(by_buyer, base, loss, knows=False), times=-1.0)
    if not kept.all():
        pulls = screened.linear.influence(kept, screened.moving)
        margin = screened.doubt * np.abs([pull.sum() for pull in pulls])
        found["gross_errors"] = Doubt(_after(by_buyer, base, Loss(~kept)), margin=margin)
    return found


def _informed(in_variant: Floats, in_data: Floats) -> Floats:
    """Firms' influence on a parameter in a variant, unless that has lost its hold on it.

    A sector left with sole suppliers has no elasticity, and any error would move it without limit.
    """
    lost = np.linalg.norm(in_variant) > MOST_INFLUENCE * np.linalg.norm(in_data)
    return in_data if lost else in_variant


def _with_labor(base: Baseline, labor: Floats) -> Variant:
    return Variant(base.firms.with_amounts(labor=labor), base.elasticities, base.hidden)


def _every_few(count: int, left: float, seed: int) -> Flags:
    """Firms whose loss leaves about this share of links. They are in order of sector and size."""
    # A link needs both of its ends. A very few firms would be no guide, and too many no economy.
    share = np.clip(1 - np.sqrt(left), 0.1, 0.4)
    first = np.random.default_rng(seed % 2**64).random()
    return np.diff(np.floor(first + share * np.arange(count + 1))) > 0


def _after(
    by_buyer: SumOverLinks, base: Baseline, loss: Loss, knows: Flags | bool = True
) -> Variant:
    """As the job would read what is left: lost sales are final, and lost purchases are labour."""
    firms, (hidden, pools) = base.firms, base.hidden.without(loss.firms, TRACE)
    loss = replace(loss, pools=loss.pools * pools)
    (sums,) = by_buyer(lambda block: [block.left_by(loss)])
    sold, bought = hidden.passed_on(sums)
    scale = np.where(loss.firms, TRACE, 1.0)
    left = firms.with_amounts(
        network_sales=sold,
        purchases=bought,
        final_sales=scale * (firms.final_sales + (firms.network_sales - sold).clip(0)),
        labor=scale * (firms.labor + knows * (firms.purchases - bought)),
        exports=scale * firms.exports,
        imports=scale * firms.imports,
    )
    return Variant(left, base.elasticities, hidden, loss)


@dataclass(frozen=True)
class WelfareErrors:
    """Solves the scenarios again, roughly, in other readings of the data."""

    by_buyer: SumOverLinks
    base: Baseline
    residual: CostResidual
    solved: Mapping[Pricing, FixedPoint]
    at_once: int
    """How many readings share their passes."""

    def parts(
        self, covariance: Floats, kept: Flags, doubted: Mapping[str, Doubt]
    ) -> dict[Pricing, dict[str, float]]:
        """By scenario and source, a standard error or the likely error with its sign."""
        directions = list(self._directions(covariance))
        others = dict(doubted) | dict(self._wage_bills(kept))
        inverse, cournot = 1 / self.base.elasticities.vector, self.base.elasticities.cournot
        firms, hidden = self.base.firms, self.base.hidden
        variants = [
            Variant(firms, Elasticities.from_vector(1 / (inverse + step), cournot), hidden)
            for step, _ in directions
        ]
        variants += [doubt.variant for doubt in others.values()]
        found = [
            welfare
            for first in range(0, len(variants), self.at_once)
            for welfare in self._welfare(variants[first : first + self.at_once])
        ]
        states = {rule: point.details for rule, point in self.solved.items()}
        parts: dict[Pricing, dict[str, float]] = {}
        for scenario, own in _gains(states, self.base).items():
            moves = iter(welfare[scenario] - own for welfare in found)
            gradient = sum((next(moves) * share for _, share in directions), 0 * inverse)
            errors = {"elasticities": float(np.sqrt(abs(gradient @ covariance @ gradient)))}
            for name, doubt in others.items():
                errors[name] = doubt.times * next(moves) + float(np.sum(gradient * doubt.shift))
                margins = list(gradient * doubt.margin)
                if doubt.unpriced:
                    margins.append(
                        doubt.unpriced * self._repricing(doubt.variant, states[scenario])
                    )
                if any(margins):
                    errors[f"{name}_margin"] = float(np.linalg.norm(margins))
            parts[scenario] = errors
        return parts

    def _repricing(self, variant: Variant, state: State) -> float:
        """The value of the lost links times how far their markups move, over income.

        The move is against that of the markup on final sales, which is what lost links pass for.
        """
        assert variant.loss is not None
        final = state.final_markup / self.base.final_markup
        logs, _ = self.base.hidden.prices(np.log(state.link_markup / final), variant.elasticities)
        markups, loss = np.exp(logs), variant.loss
        (moved,) = self.by_buyer(lambda block: [block.repriced(loss, markups)])
        return float(moved[0] / self.base.firms.final_sales.sum())

    def _directions(self, covariance: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Steps in the inverses, and what turns the move that each makes into a gradient.

        The sectors' sigmas move together, and share the effect in proportion to their sales to
        firms. So the cost is four solutions, however many sectors there are.
        """
        firms, inverse = self.base.firms, 1 / self.base.elasticities.vector
        weight = np.append(np.ones(COMMON), np.bincount(firms.sector, firms.network_sales))
        group = np.minimum(np.arange(len(weight)), COMMON)
        for which in range(COMMON + 1):
            moving = (group == which) & (np.diag(covariance) > NEGLIGIBLE**2)
            if moving.any():
                # Away from an elasticity of one, where the markup has no limit.
                step = -min(STEP, inverse[moving].min() / 10)
                yield moving * step, moving * weight / weight[moving].sum() / step

    def _wage_bills(self, kept: Flags) -> Iterator[tuple[str, Doubt]]:
        """The model takes a cost residual for spending. It may be an error in the wage bill."""
        firms, fitted = self.base.firms, self.base.model_cost
        gap = np.mean((firms.cost / fitted)[kept]) * fitted - firms.cost
        if np.abs(gap / fitted).max() > NEGLIGIBLE:
            labor = np.maximum(firms.labor + gap, LEAST_LABOR * firms.labor)
            yield "wage_bills", Doubt(_with_labor(self.base, labor))

    def _welfare(self, variants: Sequence[Variant]) -> list[dict[Pricing, float]]:
        bases = share_passes(self.by_buyer, [_baseline(each, self.base) for each in variants])
        solvers = [
            _under(variant, nearby_state(base, rule, self.residual, self.base, point))
            for variant, base in zip(variants, bases, strict=True)
            for rule, point in self.solved.items()
        ]
        states = iter(share_passes(self.by_buyer, solvers))
        return [_gains({rule: next(states) for rule in self.solved}, base) for base in bases]


def _gains(states: Mapping[Pricing, State], base: Baseline) -> dict[Pricing, float]:
    old = states.get("discriminating") or State.observed(base)
    return {
        rule: new.real_income / old.real_income
        for rule, new in states.items()
        if rule != "discriminating"
    }


def _baseline(variant: Variant, base: Baseline) -> Passes[Baseline]:
    firms, known, hidden = variant.firms, variant.elasticities, variant.hidden
    (cost,) = hidden.passed_on((yield partial(_in_variant, variant, PurchaseBlock.old_cost)))
    return Baseline(firms, known, cost, base.reaches_final_use, hidden)


def _under(variant: Variant, solver: Passes[State]) -> Passes[State]:
    """The solver, with each block read as the variant has it."""
    request = next(solver)
    while True:
        try:
            request = solver.send((yield partial(_in_variant, variant, request)))
        except StopIteration as finished:
            return finished.value


def _in_variant(
    variant: Variant, kernel: Callable[[PurchaseBlock], ByFirm], block: PurchaseBlock
) -> ByFirm:
    return kernel(block.under(variant))
