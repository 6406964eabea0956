"""Ackerberg, Caves and Frazer by sector with 100 bootstrap draws of firms, in pandas and SciPy.

    python acf.py accounts.parquet

It has the moments of `method: acf` under default options, for data in which no sector needs year
effects or a correction for exit. It prints each elasticity and its standard error as JSON. Lags are
built once, each search starts from the sector's estimate, and it writes no table of markups.
"""

import json
import sys
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy.optimize import minimize

REPLICATIONS = 100
INPUTS = ["labor_cost", "materials", "capital"]
LOGS = ["sales", *INPUTS]
LAGGED = [f"{name}_1" for name in INPUTS]
SECOND_LAGS = [f"{name}_2" for name in LOGS]


def with_lags(accounts):
    logs = accounts[["firm_id", "sector", "year"]].join(np.log(accounts[LOGS]))
    rows = logs
    for lag in (1, 2):
        earlier = logs.assign(year=logs.year + lag)
        rows = rows.merge(earlier, "left", ["firm_id", "sector", "year"], suffixes=("", f"_{lag}"))
    # A second lag that is missing drops out of its moment.
    means = rows.groupby("sector")[SECOND_LAGS].transform("mean")
    rows[SECOND_LAGS] = (rows[SECOND_LAGS] - means).fillna(0.0)
    return rows


def quadratic(inputs):
    squares = [a * b for a, b in combinations_with_replacement(inputs.T, 2)]
    return np.column_stack([np.ones(len(inputs)), inputs, *squares])


def least_squares(regressors, outcome):
    return np.linalg.lstsq(regressors, outcome, rcond=None)[0]


def elasticities(rows, start):
    first_stage = least_squares(quadratic(rows[INPUTS].to_numpy()), rows.sales.to_numpy())
    pairs = rows.dropna(subset="sales_1")
    output, inputs, lagged = (pairs[names].to_numpy() for names in ("sales", INPUTS, LAGGED))
    further = pairs[["capital", *SECOND_LAGS]].to_numpy()
    instruments = np.linalg.qr(np.column_stack([np.ones(len(pairs)), lagged, further]))[0]

    # Last year's expected output, with the part of its residual that the instruments foresee.
    expected = quadratic(lagged) @ first_stage
    known = np.column_stack([quadratic(lagged), further])
    expected += known @ least_squares(known, pairs.sales_1.to_numpy() - expected)

    def criterion(beta):
        omega, law = output - inputs @ beta, np.vander(expected - lagged @ beta, 4)
        innovation = omega - law @ least_squares(law, omega)
        return len(pairs) * np.sum((innovation @ instruments) ** 2) / (innovation @ innovation)

    return minimize(criterion, start).x


def main(path):
    rows = with_lags(pd.read_parquet(path))
    rows["firm"] = rows.groupby("firm_id").ngroup()
    firms, found = rows.firm.max() + 1, {}
    for sector, own in rows.drop(columns="firm_id").groupby("sector"):
        shares = np.exp(own[INPUTS[:2]].sub(own.sales, axis=0)).mean()
        estimate, draws = elasticities(own, [*shares, 1 - shares.sum()]), []
        for replication in range(REPLICATIONS):
            drawn = np.random.default_rng([0, replication]).integers(firms, size=firms)
            copies = np.bincount(drawn, minlength=firms)[own.firm]
            draws.append(elasticities(own.loc[own.index.repeat(copies)], estimate))
        for name, value, error in zip(INPUTS, estimate, np.std(draws, axis=0, ddof=1), strict=True):
            found |= {f"{sector} {name}": value, f"{sector} {name} std_error": error}
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
