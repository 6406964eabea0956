"""Table XI: how much of the change in a nest's share (35) explains, for six nestings (VII.A)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from ..shared.grouping import Codes, Floats, Groups
from ..stats.panels import Lag, demean
from .products import Products, from_zero
from .sales_panel import CHANGES, NO_VARIATION, market_key

NESTINGS = {
    "firm": (),  # I
    "brand": ("brand",),  # II, where a group is one module
    "brand_module": ("module", "brand"),  # II
    "firm_module": ("module",),  # III
    "module/brand": ("module", "brand"),  # IV
    "module/firm": ("module",),  # V
    "module/firm/brand": ("module", "brand"),  # VI
}
"""The table's rows, each with the columns that it needs. Nests vie within a group or `module/`."""

_FEWEST_NESTS = 10  # a choice: with three coefficients, fewer rows give a high R² by chance


def nest_changes(products: Products, lag: int) -> Iterator[tuple[str, pa.Table]]:
    """For each nesting finer than firms that the columns allow: `nest_sums`' rows."""
    labels = {"brand": products.brand, "module": products.module}
    codes = {name: pd.factorize(x)[0] for name, x in labels.items() if x is not None}
    time = from_zero(products.time)
    for name, needs in NESTINGS.items():
        if not needs or not set(needs) <= set(codes):
            continue
        lowest = Groups(products.firm, *(codes[need] for need in needs), time)
        log_value = np.log(products.value)
        heads, revenue = lowest.starts, lowest.sum(products.value)
        price = lowest.mean(log_value - np.log(products.quantity))
        terms = [price, np.log(revenue) - lowest.mean(log_value)]  # (32)
        if name == "module/firm/brand":
            # (32) once more, with brands' price indices in place of products' prices.
            needs = ("module",)
            firms = Groups(products.firm[heads], codes["module"][heads], time[heads])
            dispersion = np.log(firms.sum(revenue)) - firms.mean(np.log(revenue))
            terms = [*map(firms.mean, terms), dispersion]
            heads, revenue = heads[firms.starts], firms.sum(revenue)
        nest = Groups(products.firm[heads], *(codes[need][heads] for need in needs)).of_row
        earlier = Lag(nest, time[heads], lag)
        columns = {
            "market": market_key(products.firm_group[products.firm[heads]], products.time[heads]),
            "revenue": revenue,
            **{f"d_{at}": x - earlier.of(x) for at, x in enumerate([np.log(revenue), *terms])},
        }
        if name.startswith("module/") and products.module is not None:
            columns["module"] = products.module[heads]
        yield name, pa.table(columns)


def nest_sums(nests: pd.DataFrame) -> Floats:
    """The markets that have an R² of (35), their sales, and that times the R² and its square.

    `nests` has market, revenue, any module, and the changes of log sales and of the regressors.
    """
    every = pd.factorize(nests["market"])[0]
    weight = np.bincount(every, nests["revenue"])
    names = CHANGES if CHANGES[0] in nests else [name for name in nests if name.startswith("d_")]
    continues = nests[names[0]].notna().to_numpy()
    if not continues.any():
        return np.zeros(4)
    market: Codes = every[continues]
    module = [pd.factorize(nests["module"])[0][continues]] if "module" in nests else []
    rivals = Groups(market, *module)

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(market, values, len(weight)), dtype=float)

    # The mean absorbs the reference nest, so single differences give the same R².
    sales, *regressors = demean(nests[names].to_numpy()[continues].T, rivals.of_row)
    free = total(1 - 1 / rivals.sizes[rivals.of_row])
    variance, explained = total(sales**2), np.zeros(len(weight))
    while regressors:
        # Each adds the part of it that those before leave. One that does not vary adds nothing.
        x, *regressors = regressors
        size = total(x * x)
        unit = x / np.sqrt(np.where(size > NO_VARIATION * free, size, np.inf))[market]
        explained += total(unit * sales) ** 2
        regressors = [other - unit * total(unit * other)[market] for other in regressors]
    used = (np.rint(free) >= _FEWEST_NESTS - 1) & (variance > NO_VARIATION * free)
    r2 = explained[used] / variance[used]
    return np.array([used.sum(), *(weight[used] @ r2**power for power in range(3))])
