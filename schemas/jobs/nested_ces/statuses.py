"""Why a result of the nested_ces job is missing or should not be relied on."""

from collections.abc import Iterable

from ...statuses import OK

TOO_FEW_ROWS = "too_few_rows"
NOT_IDENTIFIED = "not_identified"
AT_BOUND = "at_bound"
TOO_FEW_CLUSTERS = "too_few_clusters"
WEAK_INSTRUMENT = "weak_instrument"
MONOPOLIST = "monopolist"
NO_EQUILIBRIUM = "no_equilibrium"
NOT_CONVERGED = "not_converged"
NO_OK_GROUPS = "no_ok_groups"

USABLE = (WEAK_INSTRUMENT, TOO_FEW_CLUSTERS, OK)
"""Elasticities with these statuses go on to later steps, and their status goes with them."""


def worst(statuses: Iterable[str]) -> str:
    """The gravest of some elasticities' statuses."""
    return min(statuses, key=(TOO_FEW_ROWS, NOT_IDENTIFIED, AT_BOUND, *USABLE).index)
