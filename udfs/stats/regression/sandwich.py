"""The middle of the robust and clustered covariances, from the residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...shared.blocks import Additive
from ...shared.grouping import Floats, Ints, mixed
from ..panels import group_sums
from .moments import Within
from .solve import Solution


@dataclass(frozen=True)
class Meat(Additive):
    """The summed outer products of scores over independent units: rows, or clusters."""

    outer: Floats
    units: int

    @classmethod
    def of(cls, scores: Floats) -> "Meat":
        return cls(scores @ scores.T, scores.shape[1])


def scores(within: Within, solutions: Sequence[Solution]) -> Floats:
    """Each row's pull on the coefficients of every solution, one coefficient a row."""
    weights = 1.0 if within.weights is None else within.weights
    return np.concatenate(
        [s.influence.T @ within.values * (s.residual @ within.values * weights) for s in solutions]
    )


def cluster_scores(row_scores: Floats, clusters: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Keys and summed scores for each way of clustering and, given two, for their intersection."""
    ways = list(clusters)
    if len(ways) == 2:
        ways.append(mixed(mixed(ways[0]) + ways[1]))
    for keys in ways:
        codes, distinct = pd.factorize(keys)
        yield distinct, group_sums(row_scores, codes)


def meats(within: Within, solutions: Sequence[Solution]) -> list[Meat]:
    """For rows that are all in memory: one meat, or one for each of `cluster_scores`' ways."""
    row_scores = scores(within, solutions)
    if not len(within.clusters):
        return [Meat.of(row_scores)]
    return [Meat.of(summed) for _, summed in cluster_scores(row_scores, within.clusters)]
