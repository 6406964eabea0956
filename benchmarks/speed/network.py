"""Estimation and both counterfactuals on 100,000 firms and 5 million links, in one process."""

import pickle
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares, newton
from scipy.sparse import csr_array

from markuplake.simulate.network import calibrate, random_economy
from tests.network.arrays import observe

from .case import Case, timed


def prepare(folder, scale):
    economy = random_economy(round(100_000 * scale), round(5_000_000 * scale), sectors=29)
    overhead = np.random.default_rng(1).lognormal(-(0.01**2) / 2, 0.01, economy.firms)
    state = calibrate(replace(economy, overhead=overhead), tolerance=1e-8)
    (folder / "arrays").write_bytes(pickle.dumps(observe(economy, state)))


def _named(elasticities, gains):
    names = ["uniform_all", "uniform_b2b"]
    return {str(at): x for at, x in enumerate(elasticities)} | dict(zip(names, gains, strict=True))


def ours(folder):
    arrays = pickle.loads((folder / "arrays").read_bytes())

    def work():
        found = arrays.solve()
        return _named(found.fit.values, [c.aggregates()["welfare"] for c in found.counterfactuals])

    return timed(work)


def scipy_nested_loops(folder):
    arrays = pickle.loads((folder / "arrays").read_bytes())

    def work():
        model = _Model(arrays.firms, arrays.links)
        start = np.full(arrays.firms.sector.max() + 4, 3.0)
        found = least_squares(model.residuals, start, bounds=(1.01, 50), x_scale="jac").x
        return _named(found, [model.welfare(found, everyone) for everyone in (True, False)])

    return timed(work)


def _iterate(step, value, tolerance, damping=1.0):
    for _ in range(2000):
        new = step(value)
        if np.max(np.abs(new / value - 1)) < tolerance:
            return new
        value = value + damping * (new - value)
    raise RuntimeError("The loop did not converge.")


class _Model:
    """Equations 15 to 29 and the steps of appendix C.1. Each loop starts where it last ended."""

    def __init__(self, firms, links):
        self.firms, self.links, self.count = firms, links, len(firms)
        self.sectors = firms.sector.max() + 1
        self.sector = firms.sector[links.seller]
        self.nest = links.buyer * self.sectors + self.sector

    def by_seller(self, values):
        return np.bincount(self.links.seller, values, self.count)

    def on_links(self, theta, share, nest_share):
        own = theta[3:][self.sector]
        return own + share * (theta[1] - own + nest_share * (theta[2] - theta[1]))

    def observed(self, theta):
        """Markups on links, final demand and exports, and the cost that they imply."""
        firms, links, sigma = self.firms, self.links, theta[0]
        on_final = sigma + firms.final_demand_share * (1 - sigma)
        on_links = self.on_links(theta, links.input_share, links.sector_share)
        link, final, export = (e / (e - 1) for e in (on_links, on_final, sigma))
        cost = self.by_seller(links.value / link) + firms.final_sales / final
        return link, final, export, cost + firms.exports / export

    def residuals(self, theta):
        return 1 - self.observed(theta)[3] / self.firms.cost

    def welfare(self, theta, everyone):
        firms, links, (sigma, rho, eta) = self.firms, self.links, theta[:3]
        old_link, old_final, old_export, old_cost = self.observed(theta)
        within = 1 - theta[3:]
        goods = firms.purchases + firms.imports
        nests = np.bincount(self.nest, links.value, self.count * self.sectors)
        nests = nests.reshape(self.count, -1) / np.where(goods > 0, goods, 1)[:, None]
        foreign = 1 - nests.sum(axis=1)
        weight = links.input_share * old_link ** -within[self.sector]
        to_nests = csr_array((weight, (self.nest, links.seller)), (nests.size, self.count))
        balance = firms.exports.sum() - firms.imports.sum()
        last = {"cost": np.ones(self.count), "spending": firms.cost}
        last["markups"] = np.array([firms.sales / old_cost, old_final])

        def prices(cost, markup, wage):
            powered = (markup * cost) ** within[firms.sector]
            index = (to_nests @ powered).reshape(nests.shape) + (nests == 0)
            terms = nests * index ** ((1 - rho) / within)
            total = terms.sum(axis=1) + foreign
            labor = firms.labor * wage ** (1 - eta)
            both = labor + goods * total ** ((1 - eta) / (1 - rho))
            new = (both / firms.cost) ** (1 / (1 - eta))
            return new, powered, index, terms / total[:, None], labor / both

        def best_markups(markups, wage):
            link, final = markups[0], markups[0 if everyone else 1]
            export = link if everyone else old_export
            cost = last["cost"] = _iterate(lambda c: prices(c, link, wage)[0], last["cost"], 1e-8)
            _, powered, index, nest_shares, labor = prices(cost, link, wage)
            share = weight * powered[links.seller] / index.ravel()[self.nest]
            nest_share = nest_shares.ravel()[self.nest]
            of_spending = share * nest_share * (1 - labor)[links.buyer]
            matrix = csr_array((of_spending, (links.seller, links.buyer)), (self.count,) * 2)
            final_share = firms.final_demand_share * (final / old_final * cost) ** (1 - sigma)
            price_index = final_share.sum() ** (1 / (1 - sigma))
            final_share /= final_share.sum()
            exports = firms.exports * (export / old_export * cost) ** (1 - sigma)

            def step(spending):
                bought = matrix @ spending
                elsewhere = (bought / link + exports / export) * firms.cost / old_cost
                earned = wage * firms.labor.sum() - balance + (bought + exports).sum()
                cost_of_one = (final_share / final * firms.cost / old_cost).sum()
                last["income"] = (earned - elsewhere.sum()) / cost_of_one
                return elsewhere + last["income"] * final_share / final * firms.cost / old_cost

            spending = last["spending"] = _iterate(step, last["spending"], 1e-8)
            last["wage"] = labor @ spending / firms.labor.sum()
            last["welfare"] = last["income"] / firms.final_sales.sum() / price_index
            sales = of_spending * spending[links.buyer]
            on_final = sigma + final_share * (1 - sigma)
            weighted = self.by_seller(sales * self.on_links(theta, share, nest_share))
            total = self.by_seller(sales)
            if everyone:
                weighted += last["income"] * final_share * on_final + exports * sigma
                total += last["income"] * final_share + exports
            mean = np.where(total > 0, weighted / np.where(total > 0, total, 1), sigma)
            return np.array([mean / (mean - 1), on_final / (on_final - 1)])

        def labor_market(wage):
            last["markups"] = _iterate(lambda m: best_markups(m, wage), last["markups"], 1e-7, 0.7)
            return last["wage"] - wage

        newton(labor_market, 1.0, x1=1.01, tol=1e-6)
        return last["welfare"]


CASE = Case(prepare, ours, {scipy_nested_loops: 10}, tolerance=1e-4)
