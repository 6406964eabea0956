"""The markup elasticity alone, with pandas and pyfixest. Usage: CUSTOMS_FOLDER RATES_FILE."""

import json
import sys

import numpy as np
import pandas as pd
import pyfixest

KEYS = ["firm_id", "product"]

rows = pd.read_parquet(sys.argv[1], read_dictionary=[*KEYS, "country"])
rates = pd.read_parquet(sys.argv[2]).astype({"country": rows.country.dtype})
rows = rows.merge(rates, on=["country", "year"])
rows["variety"] = rows.groupby(KEYS, observed=True, sort=False).ngroup()
rows["fit"] = rows.groupby(["variety", "year"], sort=False).ngroup()
# A set of destinations is known by the sum of a random number for each.
numbers = np.random.default_rng(0).integers(2**55, size=len(rows.country.cat.categories))
rows["pattern"] = numbers[rows.country.cat.codes]
rows["pattern"] = rows.groupby("fit")["pattern"].transform("sum")
cells = rows.groupby(["variety", "country", "pattern"], observed=True, sort=False)
data = rows[["fit"]].assign(
    fidD=cells.ngroup(), y=np.log(rows.value / rows.quantity), x=np.log(rows.rate)
)
del rows, cells
fit = pyfixest.feols("y ~ x | fit + fidD", data, "hetero", copy_data=False, lean=True)
print(json.dumps({"tpsfe": fit.coef().item()}))
