"""The error of marginal cost on simulated firms, by the number of occasions. Needs no Spark."""

import argparse
from collections.abc import Sequence

import numpy as np

from markuplake.schemas.jobs.bundling import BundlingOptions
from markuplake.simulate.bundling import Firm, best_prices, choices, draw_firm
from markuplake.udfs.bundling.baskets import Months
from markuplake.udfs.bundling.marginal_costs import FitSettings, fit_groups
from markuplake.udfs.shared.grouping import Floats


def observe(
    firms: Sequence[Firm], prices: Sequence[Floats], buyers: int, rng: np.random.Generator
) -> Months:
    """A year of each firm's sales, with every price and the size of the market known."""
    baskets, listed = firms[0].baskets, np.concatenate(prices).T
    chosen = np.concatenate(
        [choices(f, p, buyers, rng) for f, p in zip(firms, prices, strict=True)]
    )
    count = np.stack([(chosen == basket).sum(axis=1) for basket in range(len(baskets))])
    alone = listed[2 ** np.arange(baskets.shape[1])]
    group = np.repeat(np.arange(len(firms)), len(prices[0]))
    return Months(alone, baskets @ alone - listed, count.astype(float), group)


def describe(months: Months, truth: Floats, options: BundlingOptions) -> str:
    """The median error, the share of costs with the status ok, and their intervals' coverage."""
    _, costs = fit_groups(months, np.arange(len(truth)), FitSettings.of(options))
    ok = costs.status == "ok"
    if not ok.any():
        return "none"
    miss = np.abs(costs.cost - truth)[ok]
    covered = np.mean(miss < 1.96 * costs.std_error[ok])
    return f"{np.median(miss / truth[ok]):.1%} ({ok.mean():.0%}; {covered:.0%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--firms", type=int, default=200)
    parser.add_argument("--goods", type=int, default=2)
    parser.add_argument("--buyers", type=int, nargs="+", default=[1, 5, 50, 600])
    parser.add_argument("--margins", nargs="+", default=["uniform"])
    given = parser.parse_args()

    print("Median error (share with a markup; share of 95% intervals that hold the truth)\n")
    print(
        "| Margins | Occasions | Bundlers, joint | Bundlers, two-step "
        "| Others, joint | Others, two-step |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    for family in given.margins:
        rng = np.random.default_rng(0)
        kinds = [
            [draw_firm(rng, family, given.goods, bundles) for _ in range(given.firms)]
            for bundles in (True, False)
        ]
        prices = [[best_prices(firm) for firm in firms] for firms in kinds]
        for buyers in given.buyers:
            cells = []
            for firms, theirs in zip(kinds, prices, strict=True):
                months = observe(firms, theirs, buyers, rng)
                truth = np.array([firm.costs for firm in firms])
                for likelihood in ("joint", "two_step"):
                    options = BundlingOptions.resolve({"margins": family, "likelihood": likelihood})
                    cells.append(describe(months, truth, options))
            print(f"| {family} | {12 * buyers:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
