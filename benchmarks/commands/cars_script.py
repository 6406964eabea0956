"""The peer of `markuplake run` on the cars data: TPSFE with a control, in pandas and pyfixest."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest

folder = Path(sys.argv[1])
rows = pd.read_csv(folder / "exports.csv").merge(pd.read_csv(folder / "exchange_rates.csv"))
by_year = rows.groupby(["firm_id", "product", "year"])
rows["pattern"] = by_year["country"].transform(lambda countries: " ".join(sorted(countries)))
rows = rows.assign(
    fit=by_year.ngroup(),
    fidD=rows.groupby(["firm_id", "product", "country", "pattern"]).ngroup(),
    log_price=np.log(rows["value"] / rows["quantity"]),
    log_rate=np.log(rows["rate"]),
    log_cpi=np.log(rows["cpi"]),
)
fit = pyfixest.feols("log_price ~ log_rate + log_cpi | fit + fidD", rows, "hetero")
print(fit.coef()["log_rate"])
