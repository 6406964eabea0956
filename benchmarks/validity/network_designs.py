"""The network's errors under a reporting threshold, in economies of many designs.

The scorecard's economies have three sectors and a welfare gain of 2%. A threshold does more harm
where the gain is large, and where buyers have few suppliers in each of many sectors.
"""

import argparse
import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from markuplake import network, spark_session
from markuplake.simulate import network as simulated
from markuplake.simulate.flaws import sizes

from .__main__ import DRAWS, FIRST_SEED


def varied_economy(seed, firms=3000):
    """Its density, sectors, input-output pattern, skewness and elasticities are all drawn."""
    rng = np.random.default_rng([seed, 7])
    sectors, links = round(3 * 10 ** rng.random()), round(firms * rng.uniform(5, 20))
    plain = simulated.random_economy(firms, firms, sectors, rng.random() < 0.25, seed)
    size = rng.lognormal(0, rng.uniform(0.5, 1.5), firms)

    # With a power of six, a sector makes most of its purchases in a quarter of the others.
    trade = rng.random((sectors, sectors)) ** rng.choice([0, 2, 6])
    tries = round(links / trade.mean())
    seller, buyer = (rng.choice(firms, tries, p=x / x.sum()) for x in (size, size**0.7))
    made = (rng.random(tries) < trade[plain.sector[seller], plain.sector[buyer]]) & (
        seller != buyer
    )
    buyer, seller = np.divmod(np.unique((buyer * firms + seller)[made]), firms)
    weight = rng.lognormal(0, rng.uniform(1, 2), len(seller)) * size[seller] ** rng.uniform(0, 0.5)
    _, nest = np.unique(buyer * sectors + plain.sector[seller], return_inverse=True)

    suppliers_only = (np.bincount(seller, minlength=firms) > 0) & (
        rng.random(firms) < rng.choice([0, 0.1, 0.4])
    )
    retail = size * np.where(suppliers_only, 0.02, 1.0)
    return replace(
        plain,
        sigma=rng.uniform(2.5, 4),
        rho=rng.uniform(2.1, 2.8),
        eta=rng.uniform(1.5, 1.9),
        sigma_sector=rng.uniform(2.2, 5, sectors),
        labor_weight=rng.uniform(0.15, 0.45, firms) + rng.uniform(0, 0.15),
        taste=retail * rng.lognormal(0, rng.uniform(0.5, 1.2), firms),
        foreign_demand=retail * rng.lognormal(7, 0.7, firms) * (rng.random(firms) < 0.2),
        seller=seller,
        buyer=buyer,
        link_weight=weight / np.bincount(nest, weight)[nest],
        sector_weight=rng.uniform(0.5, 1.5, sectors) * firms / (nest.max() + 1),
    )


def errors(spark, seed, flaws):
    """Of sigma, and of welfare in points, against the model solved in levels."""
    rng = np.random.default_rng([seed, 1])
    economy = simulated.with_noise(varied_economy(seed), flaws.get("noisy_costs", 0.0), rng)
    truth = simulated.true_elasticities(economy) | simulated.true_welfare(economy, 1e-7)
    records = simulated.record(economy, simulated.calibrate(economy, 1e-10), 2012)
    tables = simulated.spoil(records, flaws, seed)
    frames = {name: spark.createDataFrame(rows) for name, rows in tables.items()}
    competition = "cournot" if economy.cournot else "bertrand"
    found = network(**frames, competition=competition, evidence="none", seed=seed)
    gain = truth["counterfactuals", "uniform_all", "welfare"] - 1
    for row in found.estimates.where("term in ('sigma', 'welfare')").collect():
        true, ok = truth[row.model, row["sample"], row.term], row.status == "ok"
        error = (row.estimate or np.nan) - true
        target, unit, limit = (
            (row["sample"], 100, 0.5) if row.term == "welfare" else ("sigma", 1, 0.2)
        )
        yield {
            "gain": "over 10%" if gain > 0.1 else "up to 10%",
            "target": target,
            "ok": ok,
            "covered": float(row.ci_low - 1e-9 <= true <= row.ci_high + 1e-9) if ok else np.nan,
            "error": unit * error,
            "within": abs(unit * error) <= limit,
            "std_error": unit * (row.std_error or np.nan),
        }


def summary(rows):
    """`within` counts errors of at most 0.2 in sigma, and of half a point in welfare."""
    by_target = pd.DataFrame(rows).groupby(["gain", "target"])
    return by_target.agg(
        draws=("ok", "size"),
        ok=("ok", "sum"),
        covered=("covered", "sum"),
        within=("within", "sum"),
        bias=("error", "mean"),
        spread=("error", "std"),
        worst=("error", lambda error: error.abs().max()),
        median_std_error=("std_error", "median"),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flaws", nargs="*", default=["threshold=severe"], metavar="flaw")
    parser.add_argument("--draws", type=int, default=DRAWS)
    arguments = parser.parse_args()
    logging.getLogger("markuplake").setLevel(logging.ERROR)
    spark, flaws = spark_session(engine="auto"), sizes(simulated.FLAWS, arguments.flaws)
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.draws)
    rows = [row for seed in seeds for row in errors(spark, seed, flaws)]
    print(summary(rows).round(3).to_string())


if __name__ == "__main__":
    main()
