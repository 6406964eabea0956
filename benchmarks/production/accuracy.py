"""Errors of the production estimator on simulated economies. Runs on arrays, without Spark."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np

from markuplake.simulate.production import COBB_DOUGLAS, Economy, simulate
from markuplake.udfs.production.fit_and_resample import fit_sector
from markuplake.udfs.production.specification import specify
from tests.production.panels import markups_of, product_options, product_panel, with_truth

TRANSLOG = Economy(firms=1000)
LINEAR = replace(TRANSLOG, technology=COBB_DOUGLAS)
FORM = {"form": "cobb_douglas"}
CASES = {
    "Cobb-Douglas": (LINEAR, FORM),
    "Translog": (TRANSLOG, {}),
    "Translog, 180 firms, 15 years": (replace(TRANSLOG, firms=180, years=15), {}),
    "Cobb-Douglas, markup shocks": (replace(LINEAR, markup_shocks=0.1), FORM),
    "input_price_control: false": (LINEAR, {**FORM, "input_price_control": False}),
    "selection_correction: false": (LINEAR, {**FORM, "selection_correction": False}),
    "expected_shares: false": (LINEAR, {**FORM, "expected_shares": False}),
    "quantities: fitted": (LINEAR, {**FORM, "quantities": "fitted"}),
    "moments: paper": (LINEAR, {**FORM, "moments": "paper"}),
    "Tariffs move nothing": (
        replace(LINEAR, markup_on_tariff=0, materials_price_on_tariff=0),
        FORM,
    ),
}


def trial(economy, given, seed):
    """The status, each mean elasticity's error, and the median error of multi-product markups."""
    simulation, options = simulate(economy, seed), product_options(**given)
    panel = product_panel(simulation.tables, options)
    fit = fit_sector(panel, specify(options))
    if not fit.usable:
        return fit.status, [np.nan] * 3, np.nan
    rows = with_truth(markups_of(panel, options, {"S01": fit}), simulation)
    errors = [
        (rows[f"elasticity_{i}"] - rows[f"true_{n}"]).mean() for i, n in enumerate(options.inputs)
    ]
    several = rows[rows.n_products > 1]
    return fit.status, errors, np.log(several.markup / several.true_markup).abs().median()


def main(seeds, cases):
    print(
        "| Case | Statuses | Materials: mean error | Any input: worst error "
        "| Markups: worst median error |"
    )
    print("|---|---|---|---|---|")
    for name, case in list(CASES.items())[cases]:
        statuses, errors, markup = zip(*(trial(*case, seed) for seed in range(seeds)), strict=True)
        counts = ", ".join(f"{n} {status}" for status, n in Counter(statuses).most_common())
        figures = "| |"
        if np.isfinite(markup).any():
            bias, worst = np.nanmean(errors, axis=0)[1], np.nanmax(np.abs(errors))
            figures = f"{bias:+.3f} | {worst:.3f} | {np.nanmax(markup):.3f}"
        print(f"| {name} | {counts} | {figures} |", flush=True)


if __name__ == "__main__":
    # Two optional arguments pick a slice of the cases.
    main(seeds=10, cases=slice(*map(int, sys.argv[1:])) if sys.argv[1:] else slice(None))
