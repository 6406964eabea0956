"""The network's cells. Each draw is an economy of its own, and one call scores every target."""

from functools import cache, partial

import numpy as np

from markuplake import network
from markuplake.simulate import network as simulated
from markuplake.simulate.flaws import SEVERITIES, sizes

from .scores import CLEAN, Cell, Outcome

FIRMS, LINKS, SECTORS = 1000, 6300, 3
NOISE = 0.01  # in costs, where that is not the flaw
TOGETHER = "threshold=severe,noisy_costs=severe,gross_errors=severe"


@cache
def _economy(seed, noise):
    """Its records and its truth, which serve every flaw but that of the economy's own noise."""
    plain = simulated.random_economy(FIRMS, LINKS, SECTORS, seed=seed)
    economy = simulated.with_noise(plain, noise, np.random.default_rng([seed, 1]))
    truth = simulated.true_elasticities(economy) | simulated.true_welfare(economy, 1e-7)
    return simulated.record(economy, simulated.calibrate(economy, 1e-10), 2012), truth


def draw(flaws, spark, seeds):
    asked = sizes(simulated.FLAWS, [] if flaws == CLEAN else flaws.split(","))
    for seed in seeds:
        records, truth = _economy(seed, asked.get("noisy_costs", NOISE))
        tables = simulated.spoil(records, asked, seed)
        frames = {name: spark.createDataFrame(rows) for name, rows in tables.items()}
        # The evidence takes most of a call's time at this size, and no target depends on it.
        for row in network(**frames, evidence="none", seed=seed).estimates.collect():
            target = f"welfare: {row['sample']}" if row.term == "welfare" else row.term
            yield Outcome.of(target, row, truth[row.model, row["sample"], row.term])


_NAMES = [CLEAN, *(f"{name}={size}" for name in simulated.FLAWS for size in SEVERITIES), TOGETHER]
CELLS = [Cell(name, partial(draw, name), f"{FIRMS:,} firms") for name in _NAMES]
