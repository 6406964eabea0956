"""Every group's estimates, which of them the later tables use, and what to warn the user of."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...schemas.errors import listing
from ...schemas.estimates import Estimate
from ...schemas.jobs.nested_ces import TERMS, NestedCesOptions
from ...schemas.statuses import AT_BOUND, IMPRECISE, MISSPECIFIED, OK, TOO_FEW_BUYERS, TOO_FEW_ROWS
from ...udfs.nested_ces import panel_passes as passes
from ...udfs.nested_ces.elasticity import SIGMA_BOUNDS, USABLE, Elasticity, GroupEstimates
from ...udfs.nested_ces.price_response import MODEL as PRICE_RESPONSE
from ...udfs.nested_ces.products import HALF
from ...udfs.nested_ces.two_steps import Choices, without_rows
from ...udfs.shared.blocks import check_group_size
from ..shared.blocks import Blocks
from .sales_records import Sample

Estimates = Mapping[str, GroupEstimates]
"""For every product group, in the order of `Sample.groups`."""

log = logging.getLogger("markuplake")


@dataclass(frozen=True)
class Found:
    elasticities: Estimates
    gaps: Mapping[str, Estimate]
    """The tests that sigma_product is sigma_firm."""
    responses: Mapping[str, Estimate]
    """The model `price_response`. Empty if the sales have no ids."""

    @property
    def rows(self) -> list[Estimate]:
        each = (row for group in self.elasticities.values() for row in group)
        return [*each, *self.gaps.values(), *self.responses.values()]

    def used(self, markups_from: str) -> Estimates:
        """With sigma_firm from that model, unless it was supplied."""
        if markups_from != PRICE_RESPONSE:
            return self.elasticities
        used = dict(self.elasticities)
        for group, row in self.responses.items():
            if row.status in USABLE and not SIGMA_BOUNDS[0] < (row.estimate or 0) < SIGMA_BOUNDS[1]:
                row = replace(row, status=AT_BOUND)
            if "supplied" not in used[group].sigma_firm.diagnostics:
                used[group] = used[group]._replace(sigma_firm=row)
        return used


def estimate_elasticities(
    by_firm: Blocks, markets: pd.DataFrame, sample: Sample, options: NestedCesOptions
) -> Found:
    """The estimates of every group, with a status if the data cannot give them."""
    # One task holds a row for each firm of a group.
    groups, counts = sample.groups, by_firm.sums["firms_by_group"]
    fullest = groups[counts.argmax()]
    check_group_size(counts.max(), f"The list of firms in the product group '{fullest}'")

    supplied = {group: [options.supplied(term, group) for term in TERMS] for group in groups}
    has_halves = np.isfinite(sample.sampling.balance if sample.sampling else counts * np.nan)
    by_group = by_firm["firms", "moments", "readings"].regroup(
        partial(passes.key_by_group, markets=markets), rows=int(markets["n_firms"].sum())
    )
    choices = Choices(options.price_error, options.widest_interval)
    fit = partial(passes.estimate_groups, markets=markets, supplied=supplied, choices=choices)
    fits = by_group.reduce(partial(fit, has_halves=has_halves))

    elasticities, gaps, responses = {}, {}, {}
    for group, is_split, firms in zip(groups, has_halves, counts, strict=True):
        found = fits.get(("elasticities", group)) or without_rows(group, supplied[group])
        elasticities[group], gaps[group] = found
        if HALF in sample.records.columns:
            none = Elasticity(status=TOO_FEW_BUYERS if is_split else TOO_FEW_ROWS, n_obs=0)
            row = fits.get((PRICE_RESPONSE, group), none.as_row(group, TERMS[1], PRICE_RESPONSE))
            row = row if firms > 1 else replace(row, status=TOO_FEW_ROWS)
            responses[group] = _against(elasticities[group].sigma_firm, row)
    return Found(elasticities, gaps, responses)


def _against(paper: Estimate, response: Estimate) -> Estimate:
    """Where the two estimates cannot both be right, that with the stronger assumption yields."""
    if not paper.status == response.status == OK:
        return response
    values = np.array([[r.estimate, r.ci_low, r.ci_high] for r in (paper, response)], dtype=float)
    (lower, _, reach_up), (higher, reach_down, _) = values[values[:, 0].argsort()]
    apart = higher - lower > np.hypot(reach_up - lower, higher - reach_down)
    return replace(response, status=MISSPECIFIED) if apart else response


def warn(found: Found, markups_from: str) -> None:
    for groups, message in _warnings(found, markups_from):
        if groups:
            log.warning("%s. Product groups: %s.", message, listing(groups, most=5))


def _warnings(found: Found, markups_from: str) -> Iterator[tuple[list[str], str]]:
    used = {group: each.sigma_firm.status for group, each in found.used(markups_from).items()}
    fix = "Use" if found.responses else "Give buyer_id or store_id, or use"
    yield (
        [group for group, status in used.items() if status == TOO_FEW_BUYERS],
        f"There are too few buyers for sigma_firm. {fix} longer periods. If the sales are not "
        "those of a sample, set sampling_noise: ignore",
    )
    yield (
        [group for group, status in used.items() if status == IMPRECISE],
        "The interval of sigma_firm is too wide to bound the markup. Use more periods or broader "
        "groups, or supply sigma_firm",
    )
    yield (
        [g for g, row in found.responses.items() if row.status == OK and used[g] != OK],
        "Only the model price_response gives sigma_firm. If prices move by promotion and not with "
        "demand, set markups_from: price_response",
    )
    yield (
        [group for group, row in found.responses.items() if row.status == MISSPECIFIED],
        "Prices do not seem to move by promotion alone: they drift, or price_response disagrees "
        "with the paper's estimator. Name any displays in controls, or use the model elasticities",
    )
    yield (
        [
            g
            for g, e in found.elasticities.items()
            if e.sigma_product.diagnostics.get("price_error")
        ],
        "Unit values seem to be measured with error, which the estimates allow for at a cost in "
        "precision. Look for products that mix pack sizes or units",
    )
    yield (
        [g for g, row in found.gaps.items() if row.status == OK and row.diagnostics["reversed"]],
        "sigma_product is below sigma_firm, so a firm's products are poorer substitutes for each "
        "other than for its rivals'. Check that firms are the right nests",
    )
