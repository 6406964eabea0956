"""From a batch of firm-country-years' months to their valuations and costs."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ...schemas.jobs.bundling import BundlingOptions
from ...schemas.jobs.bundling.tables import GROUP_KEYS, fit_columns
from ...schemas.statuses import OK
from .costs import Costs, recover_costs
from .margins import Margin
from .months import NOT_OFFERED, Array, Months, bundles, effective_discounts
from .valuations import Valuations, fit_valuations


def pool_keys(options: BundlingOptions) -> list[str]:
    """The keys that the firm-country-years with one set of valuations have in common."""
    pooled = {{"years": "year", "countries": "country"}[name] for name in options.pool}
    return [key for key in GROUP_KEYS if key not in pooled]


def fit_bucket(rows: pd.DataFrame, options: BundlingOptions) -> pd.DataFrame:
    """The pandas UDF: a row of `fit_columns` for each firm-country-year.

    `rows` holds whole pools, in any order. Beside the keys and month it has `price_<good>` (null
    if the good is not on offer), `discount_<basket>` for bundles, and `weight_<basket>`.
    """
    n_goods, shared = len(options.products), pool_keys(options)
    rows = rows.sort_values(list(dict.fromkeys([*shared, *GROUP_KEYS, "month"])))
    owner = rows.groupby(list(GROUP_KEYS), sort=False).ngroup().to_numpy()

    def block(prefix: str, numbers: range | list[int], missing: float = 0.0) -> Array:
        columns = rows[[f"{prefix}_{number}" for number in numbers]]
        return np.ascontiguousarray(columns.astype(float).fillna(missing).to_numpy().T)

    discount = np.zeros((2**n_goods, len(rows)))
    discount[bundles(n_goods)] = block("discount", bundles(n_goods))
    price = block("price", range(n_goods), NOT_OFFERED)
    months = Months(price, discount, block("weight", range(2**n_goods)), owner)
    groups = rows.iloc[months.starts][list(GROUP_KEYS)].reset_index(drop=True)
    pool = groups.groupby(shared, sort=False).ngroup().to_numpy()

    fitted, costs = fit_groups(months, pool, options)
    columns = _cost_columns(costs) | _valuation_columns(fitted, pool)
    result = groups.assign(**{name: _without_infinities(c) for name, c in columns.items()})
    return result[[column.name for column in fit_columns(n_goods)]]


def fit_groups(months: Months, pool: Array, options: BundlingOptions) -> tuple[Valuations, Costs]:
    """The valuations of each pool and the costs of each owner. `pool` numbers the owners' pools."""
    # Groups that fail divide by zero on the way to their status.
    with np.errstate(all="ignore"):
        discount = effective_discounts(
            np.where(months.offered, months.price, 0), months.discount, options.discount_tolerance
        )
        months = replace(months, discount=discount)
        pooled = replace(months, owner=pool[months.owner])
        fitted = fit_valuations(pooled, options.margins, options.likelihood, options.min_slope_t)
        return fitted, recover_costs(months, pool, fitted, options.max_residual)


def _without_infinities(column: Array) -> Array:
    return np.where(np.isinf(column), np.nan, column) if column.dtype == float else column


def _cost_columns(costs: Costs) -> dict[str, Array]:
    columns = {"residual": costs.residual}
    for good, status in enumerate(costs.status.T):
        columns[f"status_{good}"] = status
        columns[f"cost_{good}"] = np.where(status == OK, costs.cost[:, good], np.nan)
        columns[f"cost_error_{good}"] = np.where(status == OK, costs.std_error[:, good], np.nan)
    return columns


def _valuation_columns(fitted: Valuations, pool: Array) -> dict[str, Array]:
    intercept, slope = np.moveaxis(fitted.margins, -1, 0)
    margin = Margin(fitted.family, intercept, slope, fitted.reference)
    with np.errstate(all="ignore"):
        values, errors = margin.usual_parameters(fitted.margin_covariance)
    goods = range(fitted.status.shape[1])
    columns = {"log_likelihood": fitted.log_likelihood}
    for good in goods:
        columns[f"margin_status_{good}"] = fitted.status[:, good]
        for place, name in enumerate(("first", "second")):
            columns[f"{name}_{good}"] = values[:, good, place]
            columns[f"{name}_error_{good}"] = errors[:, good, place]
    for place, (a, b) in enumerate(combinations(goods, 2)):
        columns[f"correlation_{a}_{b}"] = fitted.correlation[:, place]
        columns[f"correlation_error_{a}_{b}"] = fitted.correlation_error[:, place]
        columns[f"correlation_status_{a}_{b}"] = fitted.correlation_status[:, place]
    return {name: column[pool] for name, column in columns.items()}
