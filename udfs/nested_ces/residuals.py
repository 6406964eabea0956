"""The structural residuals of section V.A. All are in logs, since elasticities can be large."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...schemas.jobs.nested_ces import statuses
from ...schemas.statuses import OK
from ..shared.grouping import Runs
from .firms import group_of

STATUSES = pd.CategoricalDtype(
    [
        *(statuses.TOO_FEW_ROWS, statuses.NOT_IDENTIFIED, statuses.AT_BOUND, statuses.MONOPOLIST),
        *(statuses.TOO_FEW_CLUSTERS, statuses.WEAK_INSTRUMENT, OK),
    ]
)
ELASTICITIES = ["sigma_product", "sigma_firm", "delta", "sigma_firm_low", "sigma_firm_high"]
_STATUS_COLUMNS = ["status", "residual_status"]


@dataclass(frozen=True)
class Model:
    """What a firm's results need beyond its own row."""

    groups: Sequence[str]
    markets: pd.DataFrame
    """By market. Unusable elasticities are NaN, and so is all that is computed from them."""
    conduct: str
    large_share: float

    @classmethod
    def of(
        cls,
        groups: Sequence[str],
        markets: pd.DataFrame,
        parameters: pd.DataFrame,
        conduct: str,
        large_share: float,
    ) -> "Model":
        """`parameters` has a row for each group, with `ELASTICITIES` and the two statuses."""
        known = parameters.iloc[group_of(markets.index.to_numpy())].set_axis(markets.index)
        known = known.astype(dict.fromkeys(_STATUS_COLUMNS, STATUSES))
        # A monopolist facing fixed spending would raise its price without limit.
        alone = markets["top_firm_share"] >= 1
        known.loc[alone, ELASTICITIES] = np.nan
        known.loc[alone, _STATUS_COLUMNS] = statuses.MONOPOLIST
        totals = markets[["revenue", "quantity"]].add_prefix("market_")
        return cls(groups, known.join([totals, markets["top_firm_share"]]), conduct, large_share)

    def with_columns(self, more: pd.DataFrame) -> "Model":
        return replace(self, markets=self.markets.join(more))

    def aggregates(self, firms: pd.DataFrame, markets: Runs) -> pd.DataFrame:
        """The columns that `recover` needs, given all firms of some markets."""
        firms = self._before_aggregates(firms)
        columns = {
            # By the normalisation (2).
            "log_group_price_index": markets.mean(firms["appeal_and_group_index"].to_numpy()),
            "market_real_output": markets.sum(firms["real_output"].to_numpy()),
        }
        return pd.DataFrame(columns, firms["market"].to_numpy()[markets.starts])

    def recover(self, panel: pd.DataFrame) -> pd.DataFrame:
        """The firm panel with its markets' columns and all that follows from them."""
        firms = self._before_aggregates(panel)
        within, across, share = firms["sigma_product"], firms["sigma_firm"], firms["share"]
        conducts = {f"markup_{c}": _markup(across, share, c) for c in ("bertrand", "cournot")}
        markup = conducts[f"markup_{self.conduct}"]
        return _with(
            firms,
            markup=markup,
            **conducts,
            markup_low=_markup(firms["sigma_firm_high"], share, self.conduct),
            markup_high=_markup(firms["sigma_firm_low"], share, self.conduct),
            log_appeal=firms["appeal_and_group_index"] - firms["log_group_price_index"],
            log_cost_dispersion=firms["dispersion"] - np.log(firms["n_products"]),
            cannibalisation_rate=(within - across + (across - 1) * share) / (within - 1),
            real_output_share=firms["real_output"] / firms["market_real_output"],
            conventional_output_share=firms["quantity"] / firms["market_quantity"],
            log_marginal_cost=firms["mean_log_price"] - np.log(markup),
            profit_rate=1 - 1 / ((1 + firms["delta"]) * markup),  # (11)
        )

    def _before_aggregates(self, panel: pd.DataFrame) -> pd.DataFrame:
        place = self.markets.index.get_indexer(panel["market"])
        own = {
            name: pd.Series(column.array.take(place), panel.index, copy=False)
            for name, column in self.markets.items()
        }
        within, across = own["sigma_product"], own["sigma_firm"]
        share = panel["revenue"] / own["market_revenue"]
        price_index = panel["mean_log_price"] - panel["dispersion"] / (within - 1)  # (32)
        # Sales over the appeal-adjusted price index, relative to the largest firm's.
        real_output = (share / own["top_firm_share"]) ** (across / (across - 1))
        return _with(
            panel,
            **own,
            share=share,
            log_price_index=price_index,
            appeal_and_group_index=price_index + np.log(share) / (across - 1),  # (4), inverted
            real_output=real_output.where(within.notna()),
        )


def _with(frame: pd.DataFrame, **columns: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({**frame, **columns}, copy=False)


def _markup(sigma_firm: pd.Series, share: pd.Series, conduct: str) -> pd.Series:
    """Price over marginal cost (7, 8); NaN unless sigma_firm is above one and finite."""
    substitution = (sigma_firm - 1).where(np.isfinite(sigma_firm)) * (1 - share)
    substitution = substitution.where(substitution > 0)
    return 1 + 1 / substitution if conduct == "bertrand" else sigma_firm / substitution
