"""The moments that the job computes, from their definitions, for one product group in pandas.

With these the estimator runs without Spark. They take sales for demand, with no sampling noise.
"""

import numpy as np
import pandas as pd

from markuplake.schemas.jobs.nested_ces import TERMS, NestedCesOptions
from markuplake.udfs.nested_ces.across_firms import FIRM_SUMS
from markuplake.udfs.nested_ces.product_moments import PRODUCT_SUMS
from markuplake.udfs.nested_ces.two_steps import Choices, estimate_group


def timed(sales):
    """With prices, shares of the firm's sales, and periods numbered by the calendar."""
    codes, labels = pd.factorize(sales["period"])
    frame = sales.assign(t=np.array([pd.Period(label).ordinal for label in labels])[codes])
    firm_sales = frame.groupby(["firm_id", "t"])["value"].transform("sum")
    return frame.assign(
        p=np.log(frame["value"] / frame["quantity"]), s=np.log(frame["value"] / firm_sales)
    )


def changes(frame, keys, names, lag):
    both = frame.merge(frame.assign(t=frame["t"] + lag), on=[*keys, "t"], suffixes=("", "_0"))
    return both.assign(**{name: both[name] - both[f"{name}_0"] for name in names})


def against_largest(frame, nest, names, size, tie):
    ranked = frame.assign(size=size.round(9)).sort_values(["size", tie], ascending=[False, True])
    nests = ranked.groupby(nest)
    ranked[names] -= nests[names].transform("first")
    return ranked[nests.cumcount() > 0]


def product_rows(frame, options):
    both = changes(frame, ["firm_id", "product"], ["p", "s"], options.lag)
    combine = np.add if options.reference_product == "sales" else np.multiply
    size = np.log(combine(both["value"], both["value_0"]))
    nest = ["firm_id", "t", *["brand"] * options.within_brand]
    return against_largest(both, nest, ["p", "s"], size, "product")


def firm_levels(frame):
    firms = (
        frame.groupby(["firm_id", "t"], as_index=False)
        .agg(value=("value", "sum"), price=("p", "mean"), theil=("s", "mean"), n=("p", "size"))
        .eval("theil = -theil")
    )
    return firms.assign(share=np.log(firms["value"] / firms.groupby("t")["value"].transform("sum")))


def firm_rows(frame, options):
    names = ["share", "price", "theil"]
    both = changes(firm_levels(frame), ["firm_id"], names, options.lag)
    if options.reference_firm == "largest":
        size = np.log(both["value"] + both["value_0"])
        return against_largest(both, ["t"], names, size, "firm_id")
    both[names] -= both.groupby("t")[names].transform("mean")
    return both[both.groupby("t")["t"].transform("size") > 1]


def product_sums(rows, options):
    if rows.empty:
        return pd.DataFrame(columns=PRODUCT_SUMS, dtype=float)
    product = rows.groupby(["firm_id", "product"]).ngroup().to_numpy()
    time = (rows["t"] - rows["t"].min()).to_numpy()
    z = np.zeros((product.max() + 1, time.max() + 1, 4))
    z[product, time] = np.c_[rows.p**2, rows.s**2, rows.p * rows.s, np.ones(len(rows))]
    n = np.bincount(product)
    weighted = options.weight_by_buyers and "buyers" in rows
    weight = np.bincount(product, rows["buyers"]) / n if weighted else 1.0
    apart = np.abs(np.subtract.outer(*[np.arange(z.shape[1])] * 2))

    def over_pairs(beyond):
        return z.transpose(0, 2, 1) @ ((apart > beyond) * 1.0 @ z) * (weight / n)[:, None, None]

    jackknife = over_pairs(0 if options.leave_out == "row" else options.lag)
    objective = over_pairs(-1) if options.leave_out == "none" else jackknife
    signal = jackknife[:, 1:, 1:][:, *np.triu_indices(3)]
    used = objective[:, 3, 3] > 0
    i, j = np.triu_indices(6)
    noise = signal[:, i] * signal[:, j]
    sums = np.c_[objective[:, *np.triu_indices(4)], signal, noise, used, 0 * n, n, used * n]
    owner = rows["firm_id"].groupby(product).first().to_numpy()
    return pd.DataFrame(sums, columns=PRODUCT_SUMS).groupby(owner).sum()


def firm_sums(rows, cluster):
    crossed = [rows["theil"] * rows[name] for name in ("share", "price", "theil", "theil")]
    sums = np.c_[*crossed, np.ones(len(rows)), (rows["n"] > 1) | (rows["n_0"] > 1)]
    return pd.DataFrame(sums, columns=FIRM_SUMS).groupby(rows[cluster].to_numpy()).sum()


def moments(sales, options):
    frame = timed(sales)
    across = firm_rows(frame, options)
    firms = product_sums(product_rows(frame, options), options)
    firms = firms.reindex(frame["firm_id"].unique()).join(firm_sums(across, "firm_id"))
    shared = options.reference_firm == "largest"
    return firms.fillna(0.0), firm_sums(across if shared else across[:0], "t")


def fit(group, firms, periods, options):
    """The job's estimator on these moments."""
    supplied = [options.supplied(term, group) for term in TERMS]
    choices = Choices(options.price_error, options.widest_interval)
    return pd.DataFrame(map(vars, estimate_group(group, firms, periods, supplied, choices)[0]))


def estimate(sales, preset="recommended", **given):
    """The estimates by term."""
    options = NestedCesOptions.resolve(given, preset)
    return fit(sales["product_group"].iloc[0], *moments(sales, options), options).set_index("term")
