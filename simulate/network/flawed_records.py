"""What happens to an economy's records on their way to the statistician."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..flaws import Flaw

FLAWS = {
    "threshold": Flaw(
        "The smallest {} of links are not reported; accounts have materials", 0.4, 0.6
    ),
    "threshold_no_materials": Flaw("The smallest {} of links are not reported", 0.1, 0.4),
    "noisy_costs": Flaw("Firms' spending strays from the model's, with s.d. {} in logs", 0.1, 0.3),
    "noisy_wages": Flaw("Wage bills are measured with noise of s.d. {} in logs", 0.2, 0.4),
    "gross_errors": Flaw(
        "In {} of accounts, sales or wages are out by 10 to 1,000 times", 0.003, 0.01
    ),
    "missing_accounts": Flaw("{} of firms have no accounts", 0.05, 0.2),
    "other_units": Flaw("Links are in another unit than the accounts: times {}", 100, 0.001),
    "tax_included": Flaw("Links include a tax of {}, and the accounts do not", 0.06, 0.21),
}
_SLIPS = (10, 10, 0.1, 1000, 0.001)  # a digit too many or too few, or the wrong unit


def spoil(
    tables: Mapping[str, pd.DataFrame], flaws: Mapping[str, float], seed: int = 0
) -> dict[str, pd.DataFrame]:
    """Records of one id a firm, with flaws of these sizes. `noisy_costs` is the economy's own."""
    accounts, b2b = tables["firm_accounts"].copy(), tables["b2b"]
    count, rng = len(accounts), np.random.default_rng([seed, 2])
    if "threshold" in flaws:
        bought = b2b.groupby(["buyer_id", "year"]).value.sum()
        keys = pd.MultiIndex.from_frame(accounts[["firm_id", "year"]])
        accounts["materials"] = bought.reindex(keys, fill_value=0).to_numpy() + accounts.imports
    if hidden := flaws.get("threshold", flaws.get("threshold_no_materials")):
        b2b = b2b[b2b.value > b2b.value.quantile(hidden)].reset_index(drop=True)
    if noise := flaws.get("noisy_wages"):
        accounts["labor_cost"] *= rng.lognormal(-(noise**2) / 2, noise, count)
    if share := flaws.get("gross_errors"):
        for row in rng.choice(accounts.index, max(1, round(share * count)), replace=False):
            accounts.loc[row, str(rng.choice(["sales", "labor_cost"]))] *= rng.choice(_SLIPS)
    if share := flaws.get("missing_accounts"):
        firms = accounts.firm_id.unique()
        absent = rng.choice(firms, round(share * len(firms)), replace=False)
        accounts = accounts[~accounts.firm_id.isin(absent)].reset_index(drop=True)
    factor = flaws.get("other_units", 1) * (1 + flaws.get("tax_included", 0))
    return {**tables, "firm_accounts": accounts, "b2b": b2b.assign(value=b2b.value * factor)}
