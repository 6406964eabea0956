"""The second step: sigma_firm by instrumental variables (section V.C).

A firm's log share falls with its log price index at the rate sigma_firm - 1 (30). That index is its
mean log price less dispersion / (sigma_product - 1), where dispersion, the last sum of (32), is the
instrument (33). So the estimator is a function of sigma_product and of three sums that do not
depend on it, and one pass over the data serves both steps.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...schemas.statuses import AT_BOUND, NOT_IDENTIFIED, TOO_FEW_ROWS, gravest
from ..shared.grouping import Codes, Flags, Floats, Runs
from ..stats.panels import group_sums
from ..stats.regression import WEAK_BELOW_F
from .elasticity import SIGMA_BOUNDS, USABLE, Elasticity, effective_clusters, status_inside_bounds
from .sales_panel import CHANGES, NO_VARIATION, SAMPLED, FirmPanel, largest
from .sampling_noise import UNCORRECTED

_INSTRUMENT = ["instrument_share", "instrument_price", "instrument_dispersion", "leverage"]
"""Sums of the instrument times log share, mean log price, dispersion, and itself."""
FIRM_SUMS = [*_INSTRUMENT, "firm_rows", "multiproduct_rows"]

_FEWEST_ROWS = 3  # a choice, not from the paper


def changes_in(frame: pd.DataFrame) -> list[str]:
    """The columns that are differenced against other firms."""
    return [name for name in (*CHANGES, *SAMPLED) if name in frame]


def market_references(
    firms: pd.DataFrame, markets: Runs, keys: Codes, reference_firm: str
) -> pd.DataFrame:
    """By market: the changes that its firms are differenced against, and their `FIRM_SUMS`.

    `keys` identifies the firm of each row.
    """
    names = changes_in(firms)
    revenue, changes = firms["revenue"].to_numpy(), firms[names].to_numpy()
    # The largest by the sum of both periods' sales. A firm that entered has NaN, and ranks last.
    top = largest(markets, np.log(revenue * (1 + np.exp(-changes[:, 0]))))
    if reference_firm == "largest":
        base, is_reference = changes[top], top[markets.of_row] == np.arange(len(firms))
    else:
        continuing = markets.sum(np.isfinite(changes[:, 0]))
        base = group_sums(np.nan_to_num(changes.T), markets.of_row).T
        base /= np.where(continuing > 1, continuing, np.nan)[:, None]
        is_reference = np.zeros(len(firms), dtype=bool)
    sums = _sums(firms, base[markets.of_row], is_reference, markets.of_row, len(markets))
    return sums.assign(
        reference=keys[top],
        has_reference=reference_firm == "largest",
        **dict(zip(names, base.T, strict=True)),
    )


def firm_sums(panel: FirmPanel, markets: pd.DataFrame) -> pd.DataFrame:
    """`FIRM_SUMS` by firm, given the `market_references` of all markets."""
    own = markets.reindex(panel.rows["market"])
    is_reference = (own["reference"].to_numpy() == panel.keys) & own["has_reference"].to_numpy()
    firm = panel.rows["firm"].to_numpy()
    return _sums(panel.rows, own[changes_in(own)].to_numpy(), is_reference, firm, len(panel.ids))


def _sums(
    firms: pd.DataFrame, base: Floats, is_reference: Flags, cluster: Codes, clusters: int
) -> pd.DataFrame:
    """`FIRM_SUMS` by cluster, from the changes of firms less the `base` of their market.

    A firm is left out where it entered, is the only one to continue, or is the reference.
    """
    # The market's sales cancel, so the double difference of a log share is that of log sales.
    share, price, dispersion, *sampled = (firms[changes_in(firms)].to_numpy() - base).T
    used = np.isfinite(dispersion) & ~is_reference
    instrument = sampled[0] if sampled else dispersion
    crossed = [instrument * factor for factor in (share, price, dispersion, instrument)]
    columns = dict(zip(FIRM_SUMS, [*crossed, used, firms["multiproduct"].to_numpy()], strict=True))
    if sampled:
        _, share, dispersion, own_error, *errors = sampled
        for name, factor, error in zip(
            _INSTRUMENT, (share, price, dispersion), errors, strict=False
        ):
            columns[UNCORRECTED + name] = columns[name]
            columns[name] = instrument * factor - own_error * error
        columns["missable"] = instrument**2 * firms["missable"].to_numpy()
    sums = group_sums(np.array([x[used] for x in columns.values()]), cluster[used], clusters)
    return pd.DataFrame(sums.T, columns=list(columns))


def fit_across_firms(
    firms: pd.DataFrame, periods: pd.DataFrame, sigma_product: Elasticity
) -> Elasticity:
    """sigma_firm, with a standard error that allows for the estimated sigma_product.

    `firms` has one group's `FIRM_SUMS`. `periods` has the same rows summed by period if they share
    a reference firm's shock, and is otherwise empty.
    """
    n_obs, n_identifying = int(firms["firm_rows"].sum()), int(firms["multiproduct_rows"].sum())
    fit = Elasticity(status=TOO_FEW_ROWS, n_obs=n_obs, n_identifying=n_identifying)
    if n_obs < _FEWEST_ROWS:
        return fit
    if sigma_product.status not in USABLE:
        return replace(fit, status=sigma_product.status)

    by_firm, by_period = (sums[_INSTRUMENT].to_numpy(float) for sums in (firms, periods))
    demand = 1 / (sigma_product.value - 1)
    on_index = np.array([0, 1, -demand, 0])  # (33)
    total = by_firm.sum(axis=0)
    relevance = total @ on_index
    if total[3] < NO_VARIATION * n_obs or not relevance:
        return replace(fit, status=NOT_IDENTIFIED)

    slope = -total[0] / relevance  # sigma_firm - 1, by (30)
    first_stage_f = _first_stage_f(by_firm, by_period, on_index)
    value = float(np.clip(1 + slope, *SIGMA_BOUNDS))
    fit = replace(fit, value=value, diagnostics={"first_stage_f": first_stage_f})
    if value in SIGMA_BOUNDS:
        return replace(fit, status=AT_BOUND)

    def leave_each_out(sums: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return -(sums[:, 0] + slope * (sums @ on_index)) / (relevance - sums @ on_index)

    influence = leave_each_out(by_firm)
    dof = effective_clusters(by_firm[:, 3])
    if not sigma_product.is_supplied:
        # A firm that is left out also moves sigma_product, and through it every price index.
        influence -= slope * total[2] / relevance * demand**2 * sigma_product.influence
        dof = min(dof, sigma_product.dof)
    shared = leave_each_out(by_period)
    if len(shared):
        dof = min(dof, effective_clusters(by_period[:, 3]))
    # Two firms differenced against their mean are one observation, written twice.
    too_few = np.count_nonzero(by_firm[:, 3]) < 3 or len(shared) == 1
    if too_few or not np.isfinite([*influence, *shared]).all():
        influence, dof = influence * np.nan, np.nan

    own = status_inside_bounds(first_stage_f >= WEAK_BELOW_F, dof)
    return replace(
        fit,
        status=gravest([own, sigma_product.status]),
        influence=influence,
        other_variance=float(shared @ shared),
        dof=dof,
    )


def _first_stage_f(by_firm: Floats, by_period: Floats, on_index: Floats) -> float:
    """The squared t of the instrument in (33), clustered as the estimate is."""
    total = by_firm.sum(axis=0)
    relevance, variance = total @ on_index, 0.0
    for sums in (by_firm, by_period):
        scores = sums @ on_index - relevance / total[3] * sums[:, 3]
        if (clusters := np.count_nonzero(sums[:, 3])) > 1:
            variance += scores @ scores * clusters / (clusters - 1)
    return float(relevance**2 / variance) if variance else np.inf
