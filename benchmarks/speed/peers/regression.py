"""Two high-dimensional effects and clustered errors, by pandas and pyfixest: regression.py FILE."""

import json
import sys

import pandas as pd
import pyfixest

columns = ["firm_id", "product", "value", "quantity", "distance"]
rows = pd.read_parquet(sys.argv[1], columns=columns, read_dictionary=columns[:2])
formula = "log(value) ~ log(quantity) + distance | firm_id + product"
fit = pyfixest.feols(formula, rows, vcov={"CRV1": "firm_id"}, lean=True, copy_data=False)
errors = {f"{term} error": error for term, error in fit.se().items()}
print(json.dumps({**fit.coef(), **errors}))
