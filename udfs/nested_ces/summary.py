"""The sums and series behind the paper's Tables VI to IX and XI, from whole markets."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ...schemas.statuses import OK
from ..shared.blocks import Pairs
from ..shared.grouping import Groups, Runs
from .elasticity import Floats
from .firms import CHANGES

ROUNDING = 1e-20

_FEWEST_NESTS = 10


def cross_products(firms: pd.DataFrame) -> Pairs:
    """Tables VI and VII. Every variable is a deviation from a mean, so cross-products suffice."""
    firms = firms[firms["residual_status"] == OK]
    markets = Runs(firms["market"].to_numpy())
    levels = {
        "sales": np.log(firms["revenue"]),
        "price_index": firms["log_price_index"],
        "appeal": firms["log_appeal"],
        "products": np.log(firms["n_products"]),
        "marginal_cost": firms["log_marginal_cost"],
        "cost_dispersion": firms["log_cost_dispersion"],
        "markup": np.log(firms["markup"]),
    }
    deviations = {n: x - markets.mean(x.to_numpy())[markets.of_row] for n, x in levels.items()}
    for a, b in combinations_with_replacement(levels, 2):
        yield ("VII", a, b), (deviations[a] * deviations[b]).sum()
    # Within a firm each variable is a combination of log price and log sales, by (9) and (34).
    loadings = {
        "sales": (0, 1),
        "price": (1, 0),
        "appeal": (1, 1 / (firms["sigma_product"] - 1)),
        "marginal_cost": (1, 0),
    }
    for a, b in combinations_with_replacement(loadings, 2):
        (a_price, a_value), (b_price, b_value) = loadings[a], loadings[b]
        covariance = (
            a_price * b_price * firms["var_price"]
            + (a_price * b_value + a_value * b_price) * firms["cov_value_price"]
            + a_value * b_value * firms["var_value"]
        )
        yield ("VI", a, b), (firms["n_products"] * covariance).sum()


def markup_measures(firms: pd.DataFrame) -> dict[tuple[str, str], Floats]:
    """By table and column, the values of which Tables VIII and IX give percentiles."""
    firms = firms[firms["status"] == OK]
    reliable = firms[firms["residual_status"] == OK]
    measures = {
        ("VIII", "monopolistic_firm"): 1 + 1 / (firms["sigma_firm"] - 1),
        ("VIII", "monopolistic_product"): 1 + 1 / (reliable["sigma_product"] - 1),
        ("VIII", "cannibalisation_rate"): reliable["cannibalisation_rate"],
    }
    by_market = firms.groupby("market")
    rank = by_market["revenue"].rank(method="first", ascending=False)
    for conduct in ("bertrand", "cournot"):
        markup = measures["VIII", conduct] = firms[f"markup_{conduct}"]
        relative = (markup - 1) / (by_market[f"markup_{conduct}"].transform("mean") - 1)
        for place, name in enumerate(("largest", "second", "third"), start=1):
            measures["IX", f"{conduct}_{name}"] = relative[rank == place]
    return {key: values[np.isfinite(values)].to_numpy() for key, values in measures.items()}


def nest_r2(nests: pd.DataFrame) -> Floats:
    """The markets that have an R² of (35), their sales, and that times the R² and its square."""
    markets = Groups(pd.factorize(nests["market"])[0])
    # The constant absorbs the reference firm, so single differences give the same R².
    changes = nests[CHANGES].to_numpy().T
    continues = np.isfinite(changes[0])
    count = markets.sum(continues)

    def mean(values: Floats) -> Floats:
        return markets.sum(np.where(continues, values, 0.0)) / np.maximum(count, 1)

    def over(numerator: Floats, variance: Floats) -> Floats:
        return np.divide(numerator, variance, out=np.zeros(len(count)), where=variance > ROUNDING)

    centred = [change - mean(change)[markets.of_row] for change in changes]
    ss, sp, sd, pp, pd_, dd = (mean(a * b) for a, b in combinations_with_replacement(centred, 2))
    explained = over(sp**2, pp) + over((sd - over(sp * pd_, pp)) ** 2, dd - over(pd_**2, pp))
    used = (count >= _FEWEST_NESTS) & (ss > ROUNDING)
    r2, weight = over(explained, ss)[used], markets.sum(nests["revenue"].to_numpy())[used]
    return np.array([used.sum(), *(weight @ r2**power for power in range(3))])
