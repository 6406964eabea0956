"""The estimators' panels built with pandas, so that they can be tested without Spark."""

import numpy as np
import pandas as pd

from markuplake.schemas.jobs.production import ProductionOptions
from markuplake.udfs.production.fit_and_resample import markups
from markuplake.udfs.production.regressors import arranged
from markuplake.udfs.production.specification import Roles, specify
from markuplake.udfs.production.trade_reform import Analysis


def product_panel(tables, options):
    panel = tables["firm_products"].copy()
    accounts = tables["firm_accounts"].drop(columns=["sector", "industry"], errors="ignore")
    firm_year = panel.groupby(["firm_id", "year"])
    panel["n_products"] = firm_year["product"].transform("size")
    panel["firm_revenue"] = firm_year.revenue.transform("sum")
    market = panel.groupby(["product", "year"]).revenue.transform("sum")
    panel["market_share"] = panel.revenue / market
    later = (firm_year.size() == 1).astype(float).rename("stays_single").reset_index()
    panel = panel.merge(later.assign(year=later.year - 1), how="left").merge(accounts)
    single = set(
        zip(*(panel.loc[panel.n_products == 1, key] for key in ("firm_id", "year")), strict=True)
    )
    panel["three_years_single"] = [
        any(
            all((firm, first + step) in single for step in range(3))
            for first in range(year - 2, year + 1)
        )
        for firm, year in zip(panel.firm_id, panel.year, strict=True)
    ]
    if "tariffs" in tables:
        panel = panel.merge(tariffs_of(tables), how="left")
    for name in options.inputs:
        index = panel[options.deflators[name]] if name in options.deflators else 1
        panel[Roles.of(options).column(name)] = np.log(panel[name] / index)
    if "exports" in panel:
        panel["exporter"] = (panel.exports > 0).astype(float)
    return arranged(
        panel.assign(
            firm=panel.groupby("firm_id").ngroup(),
            unit=panel.get("unit", ""),
            output=np.log(panel.quantity),
            log_price=np.log(panel.revenue / panel.quantity),
            flexible_cost=panel.materials,
            cost_ratio=panel.materials / panel.labor_cost,
        )
    )


def tariffs_of(tables):
    tariffs = tables["tariffs"]
    if "input_tariff" in tariffs or "input_output" not in tables:
        return tariffs
    paid = tables["input_output"].merge(tariffs, left_on="supplying_industry", right_on="industry")
    paid = paid.assign(industry=paid.using_industry, input_tariff=paid.share * paid.output_tariff)
    return tariffs.merge(paid.groupby(["industry", "year"]).input_tariff.sum().reset_index())


def firm_panel(logs, options, firm="id"):
    """From accounts that are in logs."""
    panel = logs[["year"]].assign(
        firm=logs.groupby(firm).ngroup(), firm_id=logs[firm].astype(str), sector="all"
    )
    for name in {*options.inputs, options.proxy_column, *options.named_variables} - {None}:
        panel[Roles.of(options).column(name)] = logs[name]
    panel["output"], panel["revenue"] = logs[options.output], np.exp(logs[options.output])
    cost = options.flexible_cost or options.flexible_input
    panel["flexible_cost"] = np.exp(logs[cost]) if cost else np.nan
    if options.wedges:
        panel["cost_ratio"] = panel.flexible_cost / np.exp(logs.labor_cost)
    return arranged(panel.astype({"year": int}))


def accounts_panel(accounts, options):
    """From accounts in levels, with the usual names."""
    output = accounts.sales - (accounts.materials if options.value_added else 0)
    costs = [accounts[n] * (options.user_cost if n in options.state else 1) for n in options.inputs]
    panel = accounts[["firm_id", "year", "sector"]].assign(
        firm=accounts.groupby("firm_id").ngroup(),
        revenue=output,
        output=np.log(output),
        flexible_cost=accounts[options.flexible_input],
        cost_ratio=accounts.materials / accounts.labor_cost,
        **{f"cost_share_{at}": cost / sum(costs) for at, cost in enumerate(costs)},
    )
    for name in {*options.inputs, options.proxy_column} - {None}:
        panel[Roles.of(options).column(name)] = np.log(accounts[name])
    return arranged(panel)


def product_options(preset="recommended", **given):
    return ProductionOptions.resolve(
        {"deflators": {"materials": "materials_index"}, **given}, preset
    )


def markups_of(panel, options, fits):
    return markups(panel, specify(options), fits, Analysis.of(options))


def with_truth(rows, simulation):
    keys = ["firm_id", "product", "year"]
    truth = simulation.truth.set_index(keys).add_prefix("true_")
    return rows.astype({"firm_id": str, "product": str}).join(truth, on=keys)


def plants(seed=0, firms=1500, years=8, gross=False, wage_shocks=0.0, price_shocks=0.0):
    """Accounts in logs. Value added is 0.6 l + 0.3 k; gross output is 0.25 l + 0.55 m + 0.15 k.

    Labour has noise of its own, which Olley and Pakes need. With `wage_shocks` it also persists,
    which gives lagged labour its power. `price_shocks` move a persistent, observed materials price.
    """
    rng = np.random.default_rng(seed)
    omega, capital, wage, price = np.zeros((4, firms))
    frames = []
    for year in range(-20, years):
        capital = 0.8 * capital + 0.3 * omega + rng.normal(0, 0.3, firms)
        omega = 0.5 * omega + rng.normal(0, 0.15, firms)
        wage = 0.9 * wage + rng.normal(0, wage_shocks, firms)
        price = 0.9 * price + rng.normal(0, price_shocks, firms)
        labor = 0.5 * omega + 0.3 * capital - wage + rng.normal(0, 0.2, firms)
        if gross:
            materials = (np.log(0.55 / 1.25) + 0.25 * labor + 0.15 * capital + omega - price) / 0.45
            output = 0.25 * labor + 0.55 * materials + 0.15 * capital + omega
        else:
            materials = 1.5 * omega + 0.4 * capital
            output = 0.6 * labor + 0.3 * capital + omega
        columns = {"l": labor, "k": capital, "m": materials, "i": omega + 0.5 * capital}
        columns |= {
            "y": output + rng.normal(0, 0.05, firms),
            "price": price,
            "cost": materials + price,
        }
        frames.append(pd.DataFrame({"id": range(firms), "year": 2000 + year, **columns}))
    return pd.concat(frames[20:], ignore_index=True)
