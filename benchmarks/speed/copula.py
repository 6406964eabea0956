"""Valuations and costs of 100,000 bundlers of two goods, with normal margins, in Spark."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtr

import markuplake
from markuplake.jobs.bundling.joint_markups import MONTHS_IN_A_BUCKET
from markuplake.schemas.jobs.bundling import BundlingOptions, fit_columns
from markuplake.schemas.table import ddl
from markuplake.simulate.bundling import MONTHS, best_prices, choices, draw_firm
from markuplake.udfs.bundling.marginal_costs import FitSettings, fit_bucket

from .case import HEAP, Case, timed

SAMPLE = 500
"""The groups on which the peer is timed."""
BUYERS = 600
SETTINGS = FitSettings.of(BundlingOptions(products={"a": ["a"], "b": ["b"]}, margins="normal"))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


def prepare(folder, scale):
    """Twenty firms' prices and demand, with each group's sales drawn afresh."""
    rng, templates = np.random.default_rng(0), []
    while len(templates) < 20:
        firm = draw_firm(rng, "normal", bundles=True)
        prices = best_prices(firm)
        if (prices[:, 3] < 0.97 * (prices[:, 1] + prices[:, 2])).all():
            chosen = choices(firm, prices, 50_000, rng)
            templates.append((prices, [np.bincount(row, minlength=4) / len(row) for row in chosen]))
    groups = np.arange(max(SAMPLE, round(100_000 * scale)))
    prices, shares = (np.array(p)[groups % 20].reshape(-1, 4) for p in zip(*templates, strict=True))
    counts = rng.multinomial(BUYERS, shares).astype(float)
    keys = {"group": np.repeat(groups, MONTHS), "month": np.tile(range(1, 13), len(groups))}
    rows = pd.DataFrame(keys | {f"weight_{s}": counts[:, s] for s in range(4)})
    rows = rows.assign(firm_id=rows.group.astype(str), country="US", year=2004)
    rows["price_0"], rows["price_1"] = prices[:, 1], prices[:, 2]
    rows["discount_3"] = prices[:, 1] + prices[:, 2] - prices[:, 3]
    rows["mix_0"] = rows["mix_1"] = 0.0
    rows.to_parquet(folder / "months.parquet")


def _timed_in_spark(folder, fit, groups=None):
    """Seconds for all groups, at the rate of those fitted, after a first run to warm up."""
    months = markuplake.spark_session(memory=HEAP).read.parquet(str(folder / "months.parquet"))
    total = months.count() // MONTHS

    def work(count):
        found = fit(months.where(f"group < {count}")).where(f"int(firm_id) < {SAMPLE}").collect()
        return {f"{r.firm_id} {c}": r[c] for r in found for c in ("cost_0", "cost_1")}

    work(20)
    seconds, costs = timed(lambda: work(groups or total))
    return seconds * total / (groups or total), costs


def ours(folder):
    def fit(months):
        buckets = months.selectExpr("*", f"group div {MONTHS_IN_A_BUCKET[2] // MONTHS} AS bucket")
        grouped = buckets.repartition(20, "bucket").groupBy("bucket")
        return grouped.applyInPandas(lambda rows: fit_bucket(rows, SETTINGS), ddl(fit_columns(2)))

    return _timed_in_spark(folder, fit)


def _shares(theta, first, second, both):
    """Neither, each alone, and both: the second valuation given the first, by quadrature."""
    mean, spread, rho = theta[:2], np.exp(theta[2:4]), np.tanh(theta[4])
    cuts = (np.array([both - second, first]) - mean[0]) / spread[0]
    ends = np.vstack([np.full(len(first), -7), cuts.clip(-7, 7), np.full(len(first), 7)])
    half = np.diff(ends, axis=0)[..., None] / 2
    z = ends[:-1, :, None] + half * (NODES + 1)
    mass = half * WEIGHTS * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    bars = [second[:, None], both[:, None] - mean[0] - spread[0] * z[1], (both - first)[:, None]]
    scores = (np.array(np.broadcast_arrays(*bars)) - mean[1]) / spread[1]
    below = (mass * ndtr((scores - rho * z) / np.sqrt(1 - rho * rho))).sum(axis=2)
    above = mass.sum(axis=2) - below
    return np.array([below[0] + below[1], below[2], above[0], above[1] + above[2]])


def _one_group(rows):
    unit = rows.price_0.mean()
    bundle = rows.price_0 + rows.price_1 - rows.discount_3
    prices = np.array([rows.price_0, rows.price_1, bundle]) / unit
    counts = rows[[f"weight_{s}" for s in range(4)]].to_numpy().T

    def loss(theta):
        return -np.sum(counts * np.log(_shares(theta, *prices).clip(1e-300))) / counts.sum()

    level = prices[:2].mean(axis=1)
    theta = minimize(loss, [*level, *np.log(level / 2), 0], method="BFGS", tol=1e-7).x
    demand = partial(_shares, theta)
    steps = 1e-5 * np.eye(3)[:, :, None]
    slopes = np.array([demand(*(prices + h))[1:] - demand(*(prices - h))[1:] for h in steps]) / 2e-5
    revenue = demand(*prices)[1:].sum(axis=1) + (slopes * prices).sum(axis=(1, 2))
    quantities = slopes.sum(axis=2) @ [[1, 0], [0, 1], [1, 1]]
    costs = np.linalg.lstsq(quantities, revenue, rcond=None)[0] * unit
    return pd.DataFrame([[rows.firm_id.iloc[0], *costs]])


def scipy_per_group(folder):
    def fit(months):
        grouped = months.repartition(8, "firm_id").groupBy("firm_id")
        return grouped.applyInPandas(_one_group, "firm_id string, cost_0 double, cost_1 double")

    return _timed_in_spark(folder, fit, SAMPLE)


CASE = Case(prepare, ours, {scipy_per_group: 50}, tolerance=1e-3)
