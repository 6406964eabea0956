"""The estimator and the solver against simulated economies. Needs no Spark.

Run from the checkout: make benchmark-network-accuracy
"""

from dataclasses import replace

import numpy as np

from markuplake.simulate.network import calibrate, random_economy, solve
from markuplake.udfs.network.elasticity_fit import estimate
from markuplake.udfs.network.model_solution import interval
from tests.network.arrays import observe, true_vector

ECONOMIES, BOOTSTRAPPED = 600, 200


def with_noise(economy, noise, seed):
    overhead = np.random.default_rng([seed, 1]).lognormal(-(noise**2) / 2, noise, economy.firms)
    return observe(economy, calibrate(replace(economy, overhead=overhead), tolerance=1e-9))


def without_noise(cournot):
    economy = random_economy(cournot=cournot)
    old = calibrate(economy)
    solution = observe(economy, old).solve(cournot=cournot)
    error = np.abs(solution.fit.values - true_vector(economy)).max()
    print(f"{'Cournot' if cournot else 'Bertrand'}: largest error in an elasticity {error:.0e}")
    for each in solution.counterfactuals:
        levels = solve(economy, each.scenario, old.employment, old.trade_balance).over(old)
        error = max(abs(each.aggregates()[name] - value) for name, value in levels.items())
        print(
            f"  {each.scenario}: welfare {levels['welfare']:.6f}, largest error {error:.0e}, "
            f"trade balance gap {each.checks['trade_balance_gap']:.0e}, "
            f"{each.checks['iterations']} iterations"
        )


def bootstrap(firms, links, sectors, noise=0.05):
    economy = random_economy(firms, links, sectors)
    truth, found = true_vector(economy), {"cost": [], "sales": []}
    for seed in range(ECONOMIES):
        data = with_noise(economy, noise, seed)
        for over, fits in found.items():
            draws = 50 * (seed < BOOTSTRAPPED)
            settings = data.fit_settings(over_sales=over == "sales", bootstrap=draws, seed=seed)
            fits.append(estimate(data.store(), data.firms, settings))
    print(f"{firms} firms, noise {noise}: sigma, rho, eta, then sectors. Truth {truth}")
    for over, fits in found.items():
        values = np.array([fit.values for fit, _ in fits])
        errors = np.mean([draws.std(axis=0, ddof=1) for _, draws in fits[:BOOTSTRAPPED]], axis=0)
        ends = np.array(
            [
                [interval(fit.values[n], draws[:, n], settings.bounds) for n in range(len(truth))]
                for fit, draws in fits[:BOOTSTRAPPED]
            ]
        )
        covered = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
        print(f"  residual_over: {over}")
        print("    bias              ", values.mean(axis=0) - truth)
        print("    spread            ", values.std(axis=0, ddof=1))
        print("    bootstrap / spread", errors / values.std(axis=0, ddof=1))
        print("    coverage of 95%   ", covered.mean(axis=0))


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True, linewidth=120)
    without_noise(cournot=False)
    without_noise(cournot=True)
    bootstrap(3000, 19_000, 6)
    bootstrap(1000, 6000, 3)
