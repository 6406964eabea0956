"""What a block of buyers pays and buys at new prices (appendix C.1, steps 4 and 5).

Prices are in logs and in units of the wage. A seller's price is over its old marginal cost, so
that in the data it equals the markup.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..shared.grouping import Codes, Flags, Floats, Runs
from .economy import (
    Elasticities,
    Firms,
    Links,
    elasticity_slope,
    markup,
    pair_elasticity,
    price_step,
)
from .hidden_links import NOTHING, Hidden, Rivals
from .link_passes import ByFirm

# Of the search for each pair's markup. It must be finer than the equilibrium that it is inside.
MAX_ROUNDS, MARKUP_TOLERANCE = 2000, 1e-12
_POSITIONS = ("sellers", "seller", "nest", "nest_buyer")
TRACE = 1e-9
"""What is lost keeps this part of its amount, so that no nest is empty."""


@dataclass(frozen=True)
class Loss:
    """Records to do without: all links of some firms, and any link under a value."""

    firms: Flags
    under: float = 0.0
    pools: Floats | float = 1.0
    """The part of each pool of hidden links that is left."""
    part: float = 1.0
    """That of every link."""


@dataclass(frozen=True)
class Variant:
    """Another reading of the data, from which the model could as well have been solved."""

    firms: Firms
    elasticities: Elasticities
    hidden: Hidden
    loss: Loss | None = None


@dataclass(frozen=True)
class Guess:
    """The solver's current prices and spending, to which buyers respond."""

    log_price: Floats
    """Each seller's one price to all firms; its marginal cost if it still discriminates.

    The pools of hidden links follow the firms.
    """
    spending: Floats
    """Each firm's input spending, new over old."""
    log_foreign_price: float
    discriminating: bool


class InputMix(NamedTuple):
    """By buyer: the change in marginal cost, and the new shares of cost."""

    log_cost: Floats
    labor_share: Floats
    import_share: Floats
    nest_share: Floats
    """The share of cost that goes to each unit of `domestic`."""


class Shares(NamedTuple):
    """Of a buyer's spending on goods, at some prices."""

    of_nest: Floats
    """By link. It is the input share too, unless some links are hidden."""
    input_share: Floats
    sector_share: Floats
    term: Floats
    """By nest, its term in the equation for the price of intermediates."""
    domestic: Floats
    """By buyer, the sum of those."""


class Purchases(NamedTuple):
    """By link, except for `domestic`."""

    domestic: Floats
    input_share: Floats
    elasticity: Floats
    sales: Floats


def choose_inputs(
    firms: Firms, domestic: Floats, log_foreign_price: float, elasticities: Elasticities
) -> InputMix:
    """The top two nests of the cost function (equations 8 to 12), in changes."""
    rho, eta = elasticities.rho, elasticities.eta
    foreign = _foreign_term(firms, log_foreign_price, rho)
    # The price of intermediates, to the power 1 - rho. Any number does for a firm that buys none.
    labor, goods = firms.cost_shares
    index = np.where(goods > 0, domestic + foreign, 1.0)
    goods = goods * index ** ((1 - eta) / (1 - rho))
    total = labor + goods
    nest_share = goods / total / index
    return InputMix(np.log(total) / (1 - eta), labor / total, nest_share * foreign, nest_share)


def _foreign_term(firms: Firms, log_foreign_price: float, rho: float) -> Floats:
    """The part of imports in the price of intermediates (equation 9)."""
    return firms.import_share * np.exp((1 - rho) * log_foreign_price)


class PurchaseBlock:
    """All purchases of a run of firms. A nest is one buyer's suppliers from one sector.

    Purchases from the pools of hidden links come after the `recorded` ones. Sums by seller then
    have the pools after the firms, for `Hidden.passed_on`.
    """

    def __init__(
        self,
        links: Links,
        span: slice,
        firms: Firms,
        elasticities: Elasticities,
        hidden: Hidden = NOTHING,
    ) -> None:
        self.span, self.count = span, len(firms) + hidden.pools
        self.recorded, self.parts, seller = len(links.value), hidden.parts, links.seller
        self.value, sector = links.value, firms.sector[links.seller]
        nests = Runs(links.buyer, sector)
        self.nest, self.nest_sector = nests.of_row, sector[nests.starts].astype(np.int32)
        self.nest_buyer = links.buyer[nests.starts].astype(np.intp) - span.start
        self.rivals: Rivals | None = None
        if hidden:
            pool, buyer, value, self.rivals = hidden.bought(links, nests, span)
            seller, self.value = np.append(seller, len(firms) + pool), np.append(self.value, value)
            self.nest = np.append(self.nest, len(nests) + np.arange(len(pool)))
            self.nest_sector = np.append(self.nest_sector, pool.astype(np.int32))
            self.nest_buyer = np.append(self.nest_buyer, buyer - span.start)
        # Sellers are numbered within the block, so that work on a link stays in the cache.
        self.sellers, self.seller = np.unique(seller, return_inverse=True)
        self.seller_sector = np.append(firms.sector, np.arange(hidden.pools))[self.sellers]
        self._read(firms, elasticities)
        self._log_markup: Floats | None = None
        self._variant: tuple[Variant, PurchaseBlock] | None = None

    def _read(self, firms: Firms, elasticities: Elasticities) -> None:
        """The observed shares (equations 1 and 12), and the markups that they imply."""
        self.own, self.elasticities = firms[self.span], elasticities
        sigmas = elasticities.sigma_sector
        if len(self.parts):
            sigmas = np.append(sigmas, 1 / (self.parts @ (1 / sigmas)))
        self.nest_sigma, self.seller_sigma = sigmas[self.nest_sector], sigmas[self.seller_sector]
        self.sigma, spent = self.nest_sigma[self.nest], np.bincount(self.nest, self.value)
        self.nest_share = spent / (self.own.purchases + self.own.imports)[self.nest_buyer]
        old = self._old_shares()
        old_markup = markup(self._elasticity(old))
        self.old_link_cost = np.asarray(self.value / old_markup)
        # The old markup is taken out here, so that a pass needs only the new price.
        self.weight = old.of_nest * old_markup ** (self.sigma - 1)

    def _old_shares(self) -> Shares:
        return self._shares(self.value / np.bincount(self.nest, self.value)[self.nest], 0.0)

    def under(self, variant: Variant) -> "PurchaseBlock":
        """The same links in another reading of the data. The latest is kept for the next pass."""
        if self._variant is None or self._variant[0] is not variant:
            self._variant = None
            block = object.__new__(PurchaseBlock)
            vars(block).update(vars(self))
            if variant.loss:
                block.value = self._left_by(variant.loss)
            block._read(variant.firms, variant.elasticities)
            self._variant = variant, block
        return self._variant[1]

    def _left_by(self, loss: Loss) -> Floats:
        pools = np.broadcast_to(loss.pools, self.count - len(loss.firms))
        left = np.append(~loss.firms, pools)[self.sellers][self.seller] * (self.value >= loss.under)
        left *= ~loss.firms[self.span][self.nest_buyer][self.nest]
        return self.value * np.maximum(left * loss.part, TRACE)

    def left_by(self, loss: Loss) -> ByFirm:
        """Each firm's sales to firms, and its purchases, after the loss."""
        value = self._left_by(loss)
        bought = np.bincount(self.nest_buyer, np.bincount(self.nest, value), len(self.own))
        buyers = np.arange(self.span.start, self.span.stop)
        return ByFirm(self.count, [self._by_seller(value), (buyers, bought.astype(float))])

    def repriced(self, loss: Loss, markups: Floats) -> Floats:
        """The value of the lost links, times their log distance from these markups."""
        moves = np.log(markups[self.sellers][self.seller] * self.old_link_cost / self.value)
        return np.array([(self.value - self._left_by(loss)) @ np.abs(moves)])

    def __getstate__(self) -> dict[str, Any]:
        """Every pass over partitions moves the block from Spark to Python, so it travels light."""
        narrow = {name: vars(self)[name].astype(np.int32) for name in _POSITIONS}
        return vars(self) | narrow | {"sigma": None, "_variant": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {name: state[name].astype(np.intp) for name in _POSITIONS})
        self.sigma = self.nest_sigma[self.nest]

    def _by_seller(self, values: Floats) -> tuple[Codes, Floats]:
        return self.sellers, np.bincount(self.seller, values).astype(float, copy=False)

    def old_cost(self) -> ByFirm:
        """The first sum of equation 26."""
        return ByFirm(self.count, [self._by_seller(self.old_link_cost)])

    def profit_slopes(self) -> ByFirm:
        """As `SalesBlock.link_slopes`, for readings of the data that only this block can make."""
        known, (_, share, sector_share, *_) = self.elasticities, self._old_shares()
        of_eta, lerner = share * sector_share, 1 - self.old_link_cost / self.value
        slopes = [
            self.value * weight * (1 if known.cournot else (lerner * elasticity) ** 2)
            for weight, elasticity in (
                (share - of_eta, known.rho),
                (of_eta, known.eta),
                (1 - share, self.sigma),
            )
        ]
        return ByFirm(self.count, list(map(self._by_seller, slopes)))

    def sales_times(self, of_buyer: Floats | Flags) -> ByFirm:
        """For each seller, its observed sales weighted by a number for each buyer."""
        weighted = self.value * of_buyer[self.span][self.nest_buyer][self.nest]
        return ByFirm(self.count, [self._by_seller(weighted)])

    def respond(self, guess: Guess) -> ByFirm:
        """Rows of `domestic`, of sales, and of what the seller needs to set its price."""
        with np.errstate(all="ignore"):
            bought = self.purchases(guess)
            # A seller that discriminates needs its profit (equation 22). One that has a single
            # price needs the sales-weighted elasticity (equation 29) and the slope of that.
            if guess.discriminating:
                weights = [1 / bought.elasticity]
            else:
                weights = [bought.elasticity, self._slope(bought.elasticity, bought.input_share)]
            sums = [bought.sales, *(bought.sales * weight for weight in weights)]
        domestic = np.arange(self.span.start, self.span.stop), bought.domestic
        return ByFirm(self.count, [domestic, *map(self._by_seller, sums)])

    def purchases(self, guess: Guess) -> Purchases:
        """Each link's new sales: the buyer's new spending times its share in each nest."""
        # One price to all buyers needs its power taken only once for each seller.
        appeal = np.exp((1 - self.seller_sigma) * guess.log_price[self.sellers])[self.seller]
        appeal *= self.weight
        if guess.discriminating:
            appeal *= np.exp((1 - self.sigma) * self._pair_markups(appeal, guess.log_foreign_price))
        shares = self._shares(appeal, guess.log_foreign_price)
        domestic = shares.domestic
        inputs = choose_inputs(self.own, domestic, guess.log_foreign_price, self.elasticities)
        budget = self.own.cost * guess.spending[self.span] * inputs.nest_share
        sales = shares.of_nest * (shares.term * budget[self.nest_buyer])[self.nest]
        return Purchases(domestic, shares.input_share, self._elasticity(shares), sales)

    def _shares(self, appeal: Floats, log_foreign: float) -> Shares:
        """`appeal` is each link's term in its nest's price index, and is overwritten."""
        rho = self.elasticities.rho
        # Suppliers within a sector (equation 13), and then sectors and imports (equation 12).
        index = np.bincount(self.nest, appeal).astype(float, copy=False)
        power = (1 - rho) / (1 - self.nest_sigma)
        input_share = of_nest = np.divide(appeal, index[self.nest], out=appeal)
        if self.rivals:
            term, crowding = self.rivals.mix(self.nest_share, index, power)
        else:
            term = np.exp(np.log(index) * power)
        term *= self.nest_share
        domestic = np.bincount(self.nest_buyer, term, len(self.own)).astype(float, copy=False)
        sector_share = (
            term / (domestic + _foreign_term(self.own, log_foreign, rho))[self.nest_buyer]
        )
        if self.rivals:
            # The product of a link's two shares is its own share of all goods, whatever its rivals.
            input_share, sector_share = of_nest * crowding[self.nest], sector_share / crowding
            sector_share[len(index) - len(self.rivals.links) :] /= self.rivals.links
        return Shares(of_nest, input_share, sector_share[self.nest], term, domestic)

    def _elasticity(self, shares: Shares) -> Floats:
        known, (_, share, sector_share, *_) = self.elasticities, shares
        return pair_elasticity(share, sector_share, self.sigma, known.rho, known.eta, known.cournot)

    def _slope(self, elasticity: Floats, share: Floats) -> Floats:
        return elasticity_slope(elasticity, share, self.sigma, self.elasticities.cournot)

    def _pair_markups(self, at_cost: Floats, log_foreign_price: float) -> Floats:
        """The log markups at which each buyer's suppliers are all at their best response.

        A buyer's suppliers are all in this block, so no vector over links has to leave it.
        """
        # Within one process the block outlives a pass, and starts from its last answer.
        log_markup = self._log_markup
        if log_markup is None:
            log_markup = np.log(self.value / self.old_link_cost)
        damping, last_error = 1.0, np.inf
        for _ in range(MAX_ROUNDS):
            appeal = at_cost * np.exp((1 - self.sigma) * log_markup)
            shares = self._shares(appeal, log_foreign_price)
            elasticity = self._elasticity(shares)
            step = price_step(log_markup, elasticity, self._slope(elasticity, shares.input_share))
            error = np.abs(step).max()
            if error < MARKUP_TOLERANCE:
                self._log_markup = log_markup
                return log_markup
            if not np.isfinite(error):
                break
            # Shorter steps while the error grows. The factors are a choice.
            damping = max(damping / 2, 1 / 16) if error > last_error else min(damping * 1.1, 1.0)
            log_markup, last_error = log_markup + damping * step, error
        return np.full(len(at_cost), np.nan)
