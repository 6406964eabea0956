"""Processor time of the valuation kernel for one firm-country-year. Needs no Spark."""

import time

import numpy as np
import pandas as pd
from occasions import observe

from markuplake.jobs.bundling.joint_markups import MONTHS_IN_A_BUCKET
from markuplake.schemas.jobs.bundling import BundlingOptions
from markuplake.simulate.bundling import GOODS, MONTHS, best_prices, draw_firm
from markuplake.udfs.bundling.marginal_costs import FitSettings, fit_bucket

GROUPS = {2: MONTHS_IN_A_BUCKET[2] // MONTHS, 3: 10, 4: 1}
"""With more goods the time goes into integration, and a full bucket would be no faster."""


def bucket(n_goods: int, bundles: bool) -> pd.DataFrame:
    rng, n_groups = np.random.default_rng(0), GROUPS[n_goods]
    firms = [draw_firm(rng, "uniform", n_goods, bundles) for _ in range(min(n_groups, 10))]
    copies = n_groups // len(firms)
    months = observe(firms * copies, [best_prices(firm) for firm in firms] * copies, 600, rng)
    blocks = {"price": months.price, "discount": months.discount, "weight": months.count}
    blocks["mix"] = np.zeros_like(months.price)
    columns = {f"{name}_{i}": row for name, block in blocks.items() for i, row in enumerate(block)}
    month = np.arange(len(months.group)) % MONTHS + 1
    keys = {"firm_id": months.group.astype(str), "country": "US", "year": 2004, "month": month}
    return pd.DataFrame(keys | columns)


def main() -> None:
    print("| Goods | Bundler, ms | Other, ms |\n|--:|--:|--:|")
    for n_goods, n_groups in GROUPS.items():
        options = BundlingOptions(products={name: [GOODS[name]] for name in list(GOODS)[:n_goods]})
        cells = []
        for bundles in (True, False):
            rows = bucket(n_goods, bundles)
            start = time.process_time()
            fit_bucket(rows, FitSettings.of(options))
            cells.append(f"{1000 * (time.process_time() - start) / n_groups:,.2f}")
        print(f"| {n_goods} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
