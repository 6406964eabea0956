"""Runs the estimator on each product group, and hands its results to the later steps."""

from collections.abc import Iterable
from functools import partial

import pandas as pd

from ...schemas.estimates import Estimate
from ...schemas.jobs.nested_ces import statuses
from ...schemas.jobs.nested_ces.options import TERMS, NestedCesOptions
from ...udfs.nested_ces import firm_blocks
from ...udfs.nested_ces.elasticity import Elasticity
from ...udfs.nested_ces.residuals import ELASTICITIES
from .panels import Panels


def estimate_elasticities(panels: Panels, options: NestedCesOptions) -> list[Estimate]:
    """Three estimates for every group, with a status if the data cannot give them."""

    def without_rows(group: str, term: str) -> Estimate:
        empty = Elasticity(status=statuses.TOO_FEW_ROWS, n_obs=0, n_identifying=0)
        given = options.supplied(term, group)
        return (empty if given is None else Elasticity.supplied(given)).estimate(group, term)

    markets, groups = panels.markets, panels.groups
    moments = panels.by_firm["firms", "moments"].regroup(
        partial(firm_blocks.by_group, markets=markets),
        rows=int(markets["n_firms"].sum()),
    )
    found = moments.reduce(
        partial(firm_blocks.estimate_groups, markets=markets, groups=groups, options=options)
    )
    return [e for g in groups for e in found.get(g) or (without_rows(g, term) for term in TERMS)]


def by_group(elasticities: Iterable[Estimate]) -> dict[str, dict[str, Estimate]]:
    groups: dict[str, dict[str, Estimate]] = {}
    for estimate in elasticities:
        groups.setdefault(estimate.sample, {})[estimate.term] = estimate
    return groups


def joint_status(terms: dict[str, Estimate]) -> str:
    return statuses.worst(estimate.status for estimate in terms.values())


def parameters(elasticities: Iterable[Estimate]) -> pd.DataFrame:
    """One row a group. Unusable elasticities are NaN.

    Markups need only sigma_firm, and have its `status`. The rest has `residual_status`.
    """
    rows = []
    for terms in by_group(elasticities).values():
        across, joint = terms["sigma_firm"], joint_status(terms)
        row: dict[str, object] = {"status": across.status, "residual_status": joint}
        if across.status in statuses.USABLE:
            row |= {
                "sigma_firm": across.estimate,
                "sigma_firm_low": across.ci_low,
                "sigma_firm_high": across.ci_high,
            }
        if joint in statuses.USABLE:
            row |= {term: terms[term].estimate for term in ("sigma_product", "delta")}
        rows.append(row)
    table = pd.DataFrame(rows, columns=["status", "residual_status", *ELASTICITIES])
    return table.astype(dict.fromkeys(ELASTICITIES, float))
