"""Table 7 (appendix B.2): the paper's regressions again, on markups from the production side."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from ...schemas.statuses import TOO_FEW_ROWS
from ..shared.grouping import Floats
from ..stats.regression import Fit, Regression, regress_arrays
from .common_shocks import with_common_shocks


def table_7(rates: Sequence[str], reform: bool) -> dict[str, Regression]:
    """The columns that the inputs allow. The year's effects would absorb the later two's terms."""
    columns = {"firm_type": "multi_product | firm_id + year"}
    for name, shifts in {"liberalisation": ["liberalised"] * reform, "tariffs": rates}.items():
        if shifts:
            # The paper's table leaves out the dummy itself, which would then bias its products.
            terms = " + ".join(f"{shift} + {shift}:multi_product" for shift in shifts)
            columns[name] = f"{terms} + multi_product | firm_id"
    return {n: Regression.parse(f"log_mu ~ {f}", cluster=["firm_id"]) for n, f in columns.items()}


def fit_table_7(
    firm_years: pd.DataFrame, columns: dict[str, Regression], by_year: bool
) -> Iterator[tuple[str, Fit]]:
    """The kernel, for all the firm-years at once."""
    firm_years = firm_years.sort_values(["firm_id", "year"])
    firm_years["firm_id"] = pd.factorize(firm_years["firm_id"])[0]
    for name, regression in columns.items():
        rows = firm_years.dropna(subset=regression.columns)
        if rows.empty:
            yield name, Fit.failed(regression.equation.terms, TOO_FEW_ROWS, 0)
            continue
        fit = regress_arrays(rows, regression)
        if by_year and name != "firm_type":
            fit = with_common_shocks(fit, rows, "year", partial(_refit, regression=regression))
        yield name, fit.with_diagnostics(n_firms=rows["firm_id"].nunique())


def _refit(rows: pd.DataFrame, regression: Regression) -> Floats:
    return regress_arrays(rows, replace(regression, errors="iid", cluster=())).coefficients
