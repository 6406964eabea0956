"""Ackerberg, Caves and Frazer with 100 bootstrap draws of 1,500 firms, in one process."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from markuplake.schemas.jobs.production import ProductionOptions
from markuplake.udfs.production.fit_and_resample import draw_firms, fit_sector, refit_sector
from markuplake.udfs.production.specification import specify
from tests.production.panels import firm_panel, plants

from .case import Case, timed

DRAWS = 100
OPTIONS = ProductionOptions.resolve(
    {"method": "acf", "output": "y", "free": "l", "state": "k", "proxy": "m"}
    | {"value_added": True, "in_logs": True}
)
SPEC = specify(OPTIONS)


def prepare(folder, scale):
    plants(firms=max(300, round(1500 * scale)), wage_shocks=0.2).to_parquet(folder / "plants")


def _summary(estimate, draws):
    errors = np.std(draws, axis=0)
    return dict(zip(["l", "k", "l_error", "k_error"], [*estimate, *errors], strict=True))


def ours(folder):
    panel = firm_panel(pd.read_parquet(folder / "plants"), OPTIONS)

    def work():
        fit, firms = fit_sector(panel, SPEC), panel.firm.nunique()
        draws = refit_sector(panel, SPEC, fit, (draw_firms(firms, 0, r) for r in range(DRAWS)))
        fits = [[each.coefficients[name] for name in "lk"] for each in (fit, *draws)]
        return _summary(fits[0], fits[1:])

    return timed(work)


def _gmm(firms, start):
    """`firms` is variables by firms by years."""
    output, labor, capital, materials = firms
    inputs = [labor.ravel(), capital.ravel(), materials.ravel()]
    squares = [a * b for at, a in enumerate(inputs) for b in inputs[at:]]
    design = np.column_stack([np.ones(output.size), *inputs, *squares])
    fitted = (design @ np.linalg.lstsq(design, output.ravel(), rcond=None)[0]).reshape(output.shape)
    instruments = np.column_stack([labor[:, :-1].ravel(), capital[:, 1:].ravel()])
    instruments = np.linalg.qr(instruments - instruments.mean(axis=0))[0]

    def objective(beta):
        omega = fitted - beta[0] * labor - beta[1] * capital
        law, now = np.vander(omega[:, :-1].ravel(), 4), omega[:, 1:].ravel()
        innovation = now - law @ np.linalg.solve(law.T @ law, law.T @ now)
        return np.sum((innovation @ instruments) ** 2)

    return minimize(objective, start, method="BFGS").x


def scipy_numerical(folder):
    rows = pd.read_parquet(folder / "plants").sort_values(["id", "year"])
    count = rows.id.nunique()
    firms = rows[["y", "l", "k", "m"]].to_numpy().T.reshape(4, count, -1)

    def work():
        design = np.column_stack([rows.l, rows.k, np.ones(len(rows))])
        estimate = _gmm(firms, np.linalg.lstsq(design, rows.y, rcond=None)[0][:2])
        drawn = (np.random.default_rng([0, r]).integers(count, size=count) for r in range(DRAWS))
        return _summary(estimate, [_gmm(firms[:, draw], estimate) for draw in drawn])

    return timed(work)


CASE = Case(prepare, ours, {scipy_numerical: 10}, tolerance=1e-4)
