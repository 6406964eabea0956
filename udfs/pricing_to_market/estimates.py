"""From slopes to the rows of `estimates`, with the differences between samples.

Errors at the level of the shock come with the slopes. Any other kind takes one more pass over the
rows, whose kernels are here too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pyarrow as pa

from ...schemas.estimates import Estimate
from ...schemas.jobs.pricing_to_market import CUMULATIVE, DIFFERENCE, MINUS
from ...schemas.statuses import OK, TOO_FEW_CLUSTERS, WEAK_INSTRUMENT, gravest
from ..shared.blocks import Keyed
from ..shared.grouping import Floats, Groups, Ints, mixed
from ..stats.regression import WEAK_BELOW_F
from .equations import FIRST_STAGE, SUM_TO, Slope
from .export_cells import PRICE, RATE, TARIFF, Markets
from .samples import Design, Rows, is_whole
from .shocks import ByKey, Error

_ALL_PAIRS_UP_TO, _MOST_COMPARED = 8, 300  # samples; choices that keep the table readable
_COMPARED = {
    **dict.fromkeys(("tpsfe", "tpsfe_weighted", "pass_through"), (RATE, CUMULATIVE, TARIFF)),
    "cmde": (PRICE,),
}

Reported = tuple[Slope, ...]
"""A slope, or two of which the second is subtracted."""


def reported(slopes: Iterable[Slope]) -> list[Reported]:
    """Each slope, then the pairs whose samples differ in one column of a split.

    Of two slopes for one row of the table, the later counts.
    """
    chosen: dict[tuple[str, str, str], Slope] = {}
    # Where a sample has a slope in a joint regression, that replaces the one from its own rows.
    for slope in sorted(slopes, key=lambda each: not is_whole(each.design.sample)):
        chosen[slope.row.model, slope.row.sample, slope.row.term] = slope
    ordered = [chosen[key] for key in sorted(chosen)]
    siblings: dict[tuple, list[Slope]] = {}
    for slope in ordered:
        row, sample = slope.row, slope.sample
        common = row.term == TARIFF and not is_whole(slope.design.sample)
        if slope.is_estimated and row.term in _COMPARED.get(row.model, ()) and not common:
            for at, (column, _) in enumerate(sample):
                key = row.model, row.term, column, sample[:at], sample[at + 1 :]
                siblings.setdefault(key, []).append(slope)
    pairs = (pair for group in siblings.values() for pair in _pairs(group))
    return [*((slope,) for slope in ordered), *pairs]


def _pairs(group: Sequence[Slope]) -> Iterable[Reported]:
    if len(group) <= _ALL_PAIRS_UP_TO:
        return combinations(group, 2)
    largest = max(group, key=lambda slope: slope.row.n_obs or 0)
    return [(s, largest) for s in group if s is not largest and len(group) <= _MOST_COMPARED]


def shock_errors(wanted: Sequence[Reported]) -> dict[int, Error]:
    """By position."""
    own = ([slope.error for slope in slopes if slope.error] for slopes in wanted)
    return {at: e[0] - e[1] if len(e) == 2 else e[0] for at, e in enumerate(own) if e}


@dataclass(frozen=True)
class Sandwich:
    """Robust or clustered errors, with the small-sample corrections that are pyfixest's default."""

    markets: Markets
    cluster: str | None
    weights: Mapping[Design, Mapping[int, tuple[Floats, Floats]]]
    """For each regression and each position that it has a part in: the influence and residual."""

    @classmethod
    def of(cls, wanted: Sequence[Reported], markets: Markets, cluster: str | None) -> "Sandwich":
        weights: dict[Design, dict[int, tuple[Floats, Floats]]] = {}
        for at, slopes in enumerate(wanted):
            for sign, slope in zip((1, -1), slopes, strict=False):
                if slope.is_estimated:
                    dof = slope.row.diagnostics["residual_dof"]
                    scale = sign * np.sqrt((slope.rows - bool(cluster)) / dof)
                    own = weights.setdefault(slope.design, {})
                    own[at] = scale * slope.influence + own.get(at, (0,))[0], slope.residual
        return cls(markets, cluster, weights)

    def robust(self, regressions: Iterable[tuple[Design, Rows]]) -> Iterator[tuple[int, Floats]]:
        """By position, the variance and the number of rows."""
        for positions, scores, _ in self._scores(regressions):
            for at, squares in zip(positions, np.einsum("kn,kn->k", scores, scores), strict=True):
                yield at, np.array([squares, scores.shape[1]])

    def by_cluster(self, regressions: Iterable[tuple[Design, Rows]]) -> Iterator[Keyed]:
        """A block's scores, summed by position and cluster."""
        tables = []
        for positions, scores, rows in self._scores(regressions):
            sums = ByKey.sums(self._clusters(rows), scores)
            columns = {
                "at": np.tile(positions, len(sums.keys)),
                "cluster": sums.keys.repeat(len(positions)),
                "score": sums.values.ravel(),
            }
            tables.append(pa.table(columns))
        if tables:
            table = pa.concat_tables(tables)
            yield Keyed(table, mixed(table["cluster"].to_numpy()))

    def errors(self, wanted: Sequence[Reported], totals: Mapping[int, Floats]) -> dict[int, Error]:
        """From the totals of `robust` or `clustered`."""
        errors = {}
        for at, (variance, units) in totals.items():
            if not self.cluster:
                dof = min(slope.row.diagnostics["residual_dof"] for slope in wanted[at])
                errors[at] = Error(variance, dof)
            elif units > 1:
                variance *= units / (units - 1)
                errors[at] = Error(variance, units - 1, diagnostics={"clusters": units})
        return errors

    def _scores(
        self, regressions: Iterable[tuple[Design, Rows]]
    ) -> Iterator[tuple[list[int], Floats, Rows]]:
        for design, rows in regressions:
            if design in self.weights and len(rows.cells):
                own = self.weights[design]
                influence, residual = map(np.array, zip(*own.values(), strict=True))
                scores = (influence @ rows.values) * (residual @ rows.values)
                yield list(own), scores if rows.weights is None else scores * rows.weights, rows

    def _clusters(self, rows: Rows) -> Ints:
        cells, markets = rows.cells, self.markets
        if self.cluster == "firm":
            return cells.firm_key[cells.variety]
        year = markets.year * len(markets.names) * (self.cluster == "destination_year")
        return (year + markets.destination)[cells.market]


def clustered(table: pa.Table) -> Iterator[tuple[int, Floats]]:
    """From all of some clusters' rows of `by_cluster`: the variance and the number of clusters."""
    at, cluster = table["at"].to_numpy(), np.unique(table["cluster"], return_inverse=True)[1]
    clusters = Groups(at, cluster)
    at, scores = at[clusters.starts], clusters.sum(table["score"].to_numpy())
    totals = np.column_stack([np.bincount(at, scores**2), np.bincount(at)]).astype(float)
    return ((int(position), totals[position]) for position in np.unique(at))


def estimate_rows(
    wanted: Sequence[Reported], errors: Mapping[int, Error], instruments: int
) -> list[Estimate]:
    """`errors` are by position in `wanted`, and `instruments` counts the rate and its lags."""
    rows, own_errors = {}, {}
    for at, (slope, *others) in enumerate(wanted):
        row = slope.row
        if others:
            continue
        if at in errors:
            row = errors[at].applied(row)
        elif slope.is_estimated:
            row = replace(row, estimate=np.nan, status=TOO_FEW_CLUSTERS)
        rows[row.model, row.sample, row.term] = row
        own_errors[row.model, row.sample, row.term] = slope.error
    for (model, sample, term), row in rows.items():
        if model == "cmde" and row.estimate == row.estimate:
            row = _with_first_stage(row, rows[FIRST_STAGE, sample, RATE], instruments)
            if term == PRICE and (error := own_errors[model, sample, term]):
                row = error.with_weak_instrument(row)
        if path := rows.get((model, sample, SUM_TO + term)):
            ends = {"": path.estimate, "_low": path.ci_low, "_high": path.ci_high}
            known = {f"cumulative{name}": end for name, end in ends.items() if end is not None}
            row = replace(row, diagnostics={**row.diagnostics, **known})
        rows[model, sample, term] = row

    found = [r for r in rows.values() if r.model != FIRST_STAGE and not r.term.startswith(SUM_TO)]
    for at, slopes in enumerate(wanted):
        if len(slopes) == 2 and at in errors:
            one, other = (rows[s.row.model, s.row.sample, s.row.term] for s in slopes)
            found.append(errors[at].applied(_difference(one, other)))
    return found


def _with_first_stage(row: Estimate, first: Estimate, instruments: int) -> Estimate:
    if first.std_error == 0:  # a perfect first stage has no finite F
        return row
    known = first.status == OK and first.estimate is not None and first.std_error
    ratio = first.estimate / first.std_error if known else 0.0  # type: ignore[operator]
    strength = {"first_stage_f": ratio**2 / instruments}
    strength |= {"first_stage_t": ratio} if known and instruments == 1 else {}
    weak = strength["first_stage_f"] < WEAK_BELOW_F
    return replace(
        row,
        status=gravest([row.status, WEAK_INSTRUMENT if weak else OK]),
        diagnostics={**row.diagnostics, **(strength if row.term == PRICE else {})},
    )


def _difference(one: Estimate, other: Estimate) -> Estimate:
    def both(name: str) -> tuple:
        return getattr(one, name), getattr(other, name)

    return Estimate(
        model=one.model + DIFFERENCE,
        sample=MINUS.join(both("sample")),
        term=one.term,
        estimate=np.subtract(*both("estimate")),
        n_obs=sum(both("n_obs")),
        n_identifying=sum(both("n_identifying")),
        status=gravest(both("status")),
    )
