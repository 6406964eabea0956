"""The kernels of the job's passes over the data, in the order in which they run.

Time differences need all periods of a firm, and shares need all firms of a market. So the sales are
kept twice, in blocks of whole firms and in blocks of whole markets, and the passes alternate.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...schemas.estimates import POOLED
from ...schemas.statuses import OK
from ..shared.blocks import Block, Keyed, Pairs, Tables, check_group_size
from ..shared.grouping import Flags, Runs, encode, hashes, is_given, mixed, order_by
from ..shared.sample_flow import PASSED, RECORDS, count_firms, furthest, reaching
from ..stats.panels import Lag, group_sums
from ..stats.regression import complete_rows
from . import price_response, size_decomposition, summary_tables
from .across_firms import changes_in, firm_sums, market_references
from .counterfactual_prices import counterfactual_rows
from .elasticity import screened
from .nestings import nest_changes
from .product_moments import Differencing, product_sums
from .products import ProductSales, sum_to_products
from .sales_panel import FirmPanel, group_of, sum_to_firms
from .sampling_noise import Sampling, measure_noise
from .structural_residuals import Model, market_rows
from .two_steps import Choices, Supplied, estimate_group


def difference_firms(
    records: pa.Table,
    groups: Sequence[str],
    rules: int,
    how: Differencing,
    sampling: Sampling | None = None,
    frequency: str = "month",
) -> Block:
    """From whole firms' records, whose column `PASSED` counts the `rules` that they meet."""
    passed = records[PASSED].to_numpy()
    usable = passed == rules
    products, summed = sum_to_products(records if usable.all() else records.filter(usable), groups)
    before = Lag(Runs(products.firm, products.name).of_row, products.time, how.lag)
    noise = measure_noise(products, before, sampling)
    panel, firm_row = sum_to_firms(products, before, how.lag, noise)

    firms = panel.rows
    for_markets = {
        "rules_passed": _rules_passed(records, panel.ids, rules),
        "firms": pa.table({**firms, "firm_id": panel.ids.take(firms["firm"].to_numpy())}),
        "products": summary_tables.product_sizes(firms, firm_row, products.value),
        **dict(nest_changes(products, how.lag)),
    }
    parts = {
        "firms": panel,
        "sales": ProductSales(
            firm_row.astype(np.int32),
            products.name,
            products.names,
            products.value,
            products.quantity,
        ),
        "moments": product_sums(products, before, firm_row, how, noise),
        "readings": None,
        "for_markets": for_markets,
    }
    # After the rules, `sample_flow` has two more steps: summing, and netting returns.
    counts = records[RECORDS].to_numpy() if RECORDS in records.column_names else None
    value = reaching(passed, rules, records["value"].to_numpy())
    sums = {
        "rows": np.r_[reaching(passed, rules, counts), len(summed), len(products.value)],
        "value": np.r_[value, summed.sum(), products.value.sum()],
        "firms_by_group": np.bincount(panel.group, minlength=len(groups)),
        "rows_by_group": np.bincount(panel.group[products.firm], minlength=len(groups)),
    }
    # Whole quantities alone may be a census of a small market, in which an exit is an exit.
    if noise is not None and (products.halves is not None or products.buyers is not None):
        amounts = np.array([products.value * noise.missable, products.value])
        sums["missable"] = group_sums(amounts, panel.group[products.firm], len(groups))
    if products.halves is not None and sampling is not None and len(products.value):
        fewest = price_response.FEWEST_LINES[frequency]
        readings = price_response.read_firms(products, products.halves, sampling.balance, fewest)
        parts["readings"], sums["readings"] = readings.rows, readings.flow
    return Block(parts, sums.items())


def _rules_passed(records: pa.Table, with_net_sales: pa.Array, rules: int) -> pa.Table:
    """How far each firm gets in `sample_flow`, where net sales count as one more rule.

    A firm's groups may be in different blocks, so firms are counted only after the next shuffle.
    """
    firm, ids = encode(records["firm_id"])
    stage = furthest(records[PASSED].to_numpy(), firm, len(ids))[is_given(ids)]
    stage = np.append(stage, np.full(len(with_net_sales), rules + 1, stage.dtype))
    ids = pa.concat_arrays([ids.drop_null(), with_net_sales])
    return pa.table({"firm": hashes(ids), "stage": stage})


def key_by_market(tables: Tables) -> Iterator[Keyed]:
    for name, table in tables.items():
        key = table["firm" if name == "rules_passed" else "market"]
        yield Keyed(table, mixed(key.to_numpy()), name)


def total_markets(tables: Tables, groups: Sequence[str], rules: int, reference_firm: str) -> Block:
    """From whole markets: their totals and reference firms, and the tables that describe them."""
    sums: list[tuple[Any, Any]] = []
    if "rules_passed" in tables:
        sums.append(("firms", count_firms(tables["rules_passed"], rules + 1)))
    if "firms" not in tables:
        return Block(sums=sums)
    # In order of name within a market, so that ties do not depend on the order of arrival.
    name, ids = encode(tables["firms"]["firm_id"])
    firms = tables["firms"].drop_columns("firm_id").to_pandas()
    order = order_by(pd.factorize(firms["market"], sort=True)[0], name)
    firms, keys = firms.take(order).reset_index(drop=True), hashes(ids)[name[order]]
    markets, revenue = Runs(firms["market"].to_numpy()), firms["revenue"].to_numpy()
    totals = market_references(firms, markets, keys, reference_firm).assign(
        market_revenue=markets.sum(revenue),
        market_quantity=markets.sum(firms["quantity"].to_numpy()),
        top_firm_share=markets.max(revenue) / markets.sum(revenue),
        n_firms=markets.sizes,
    )
    totals.index = firms["market"].to_numpy()[markets.starts]
    n_products = markets.sum(firms["n_products"].to_numpy())
    fullest = groups[int(group_of(totals.index[n_products.argmax()]))]
    check_group_size(n_products.max(), f"One period of the product group '{fullest}'")

    # Lists add by joining, so the driver gets every block's markets.
    sums += [("markets", [totals]), *summary_tables.observed_sums(firms, markets, tables)]
    return Block({"firms": firms.drop(columns=changes_in(firms))}, sums)


def key_by_group(
    panel: FirmPanel, moments: pd.DataFrame, readings: pd.DataFrame | None, markets: pd.DataFrame
) -> Iterator[Keyed]:
    """One row a firm, with the sums of both steps of the estimator, and any readings."""
    sums = pa.table({"group": panel.group, **moments, **firm_sums(panel, markets)})
    yield Keyed(sums, mixed(panel.group), "sums")
    if readings is not None:
        yield Keyed(pa.table({**readings}), mixed(readings["group"].to_numpy()), "readings")


def estimate_groups(
    tables: Tables,
    markets: pd.DataFrame,
    supplied: Mapping[str, Supplied],
    choices: Choices,
    has_halves: Flags,
) -> Pairs:
    """From all firms of some groups, by model and group. `supplied` has every group, in order."""
    names = list(supplied)
    shared = markets[markets["has_reference"] & (markets["firm_rows"] > 0)]
    periods = dict(list(shared.groupby(group_of(shared.index.to_numpy()))))
    for group, firms in tables["sums"].to_pandas().groupby("group"):
        name, own = names[group], periods.get(group, shared[:0])
        found = estimate_group(name, firms, own, supplied[name], choices, has_halves[group])
        yield ("elasticities", name), found
    if "readings" in tables:
        for group, rows in tables["readings"].to_pandas().groupby("group"):
            row = price_response.fit_price_response(names[group], rows)
            yield (price_response.MODEL, names[group]), screened(row, choices.widest_interval)


def solve_markets(firms: pd.DataFrame, model: Model) -> Block:
    """From whole markets, given the elasticities: price indexes, means and counterfactuals."""
    markets = Runs(firms["market"].to_numpy())
    aggregates = model.aggregates(firms, markets)
    firms = model.with_columns(aggregates).recover(firms)
    aggregates = aggregates.join(size_decomposition.market_means(firms, model.large_share))
    parts = {
        "markets": market_rows(firms, markets, model.groups),
        "counterfactuals": pa.concat_tables(counterfactual_rows(firms, markets, model.groups)),
        "markups": summary_tables.markup_series(firms),
    }
    described = *summary_tables.residual_sums(firms), *summary_tables.rank_sums(firms)
    return Block(parts, [("markets", [aggregates]), *described])


def compare_firms(panel: FirmPanel, model: Model, lag: int) -> Block:
    """From whole firms: the decomposition's sums, and the regression rows of section VIII.A."""
    firms = model.recover(panel.rows)
    totals = size_decomposition.cross_products(firms, model.large_share, lag, len(model.groups))

    reliable = np.flatnonzero(firms["residual_status"] == OK)
    columns = {
        "sample": pa.repeat(POOLED, len(reliable)),
        "v0": firms["conventional_output_share"].to_numpy()[reliable],
        "v1": firms["real_output_share"].to_numpy()[reliable],
        # A cluster is a firm in a product group.
        "c0": (mixed(hashes(panel.ids)) + panel.group)[firms["firm"].to_numpy()[reliable]],
    }
    regression = complete_rows(pa.table(columns))
    # The regression reads every key of the sums as a kind and a name.
    sums = [(("decomposition", cell), total) for cell, total in totals.items()]
    return Block(regression.parts, [*regression.sums, *sums])
