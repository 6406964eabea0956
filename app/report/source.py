"""The lake as a report's section sees it: aggregates computed in Spark, under the rules."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from markuplake.jobs.shared.context import Context
from markuplake.jobs.shared.frames import finite, to_pandas
from markuplake.jobs.shared.quantiles import quantiles
from markuplake.lake.store.snapshot import Snapshot
from markuplake.report import charts, words
from markuplake.report.content import Figure, Grid, Tally
from markuplake.report.disclosure import CHECKS, DECIMALS, Released, Rules, release
from markuplake.report.estimates import Estimates
from markuplake.report.output_check import FAMILY, for_checker, of_estimate
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.jobs.regressions import N_FIRMS, TOP_SHARES
from markuplake.schemas.statuses import STATUSES


@dataclass(frozen=True)
class Source:
    lake: Snapshot
    rules: Rules
    job: str
    _tables: dict[str, DataFrame] = field(default_factory=dict)
    checks: list[pd.DataFrame] = field(default_factory=list)
    """For the output checker: each cell that passed, with its numbers and `CHECKS`."""

    def table(self, name: str) -> DataFrame:
        if name not in self._tables:
            self._tables[name] = self.lake.read(name)
        return self._tables[name]

    @property
    def options(self) -> dict[str, Any]:
        """Those of the job's last complete run."""
        return json.loads(self.lake.history.last_runs()[self.job].config)["options"]

    def release(
        self,
        rows: DataFrame,
        keys: Sequence[str],
        measures: Mapping[str, Column] | None = None,
        firms: Sequence[str] = ("firm_id",),
        summed: Collection[str] = (),
    ) -> Released:
        found = release(rows, keys, measures or {}, self.rules, firms, summed)
        self.checks.append(for_checker(found, [key for key in keys if key != FAMILY]))
        return found

    def samples(self, rows: DataFrame, *groups: Column, **measures: Column) -> Released:
        """A cell, under the key `sample`, for all rows and for each value of each group."""
        names = [F.lit(POOLED), *(group.cast("string") for group in groups)]
        named = (F.struct(F.lit(at).alias(FAMILY), n.alias("sample")) for at, n in enumerate(names))
        rows = rows.withColumn("_own", F.explode(F.array(*named)))
        rows = rows.withColumns({name: F.col("_own")[name] for name in (FAMILY, "sample")})
        rows = rows.where((F.col(FAMILY) == 0) | ~F.col("sample").eqNullSafe(POOLED))
        found = self.release(rows, [FAMILY, "sample"], measures)
        cells = found.cells.drop(columns=FAMILY).drop_duplicates("sample")
        return replace(found, cells=cells.sort_values("sample", ignore_index=True))

    def estimates(
        self,
        passed: Collection[str] | None,
        pooled: Collection[str] = (),
        medians: Collection[str] = (),
    ) -> Estimates:
        """The job's estimates. A row is released if its sample has passed the rules.

        With None for `passed`, the caller goes on to judge the rows itself.

        In the models that start with one of `pooled`, `sample` names a specification, not a group
        of firms, so the whole sample must have passed. The terms named in `medians` can be one
        firm's own value, and are rounded as percentiles are.
        """
        table = self.table(f"{self.job}_estimates")
        rows = to_pandas(table.select("*", *self._own_counts()).drop("diagnostics", "run_id"))
        rows = rows.astype(dict.fromkeys(CHECKS, float))
        is_median = rows["term"].isin(list(medians))
        rows["estimate"] = rows["estimate"].mask(is_median, rows["estimate"].round(DECIMALS))
        rows = rows.assign(later=rows["sample"] != POOLED)
        rows = rows.sort_values(["model", "later", "sample", "term"]).drop(columns="later")
        group = rows["sample"].mask(rows["model"].str.startswith(tuple(pooled)), POOLED)
        few = (rows["firms"] < self.rules.min_firms) | rows["n_identifying"].between(
            1, self.rules.min_firms - 1
        )
        allowed = True if passed is None else group.isin(list(passed))
        return Estimates(self.job, rows.assign(released=~few & allowed))

    def by_own_counts(self, estimates: Estimates) -> Estimates:
        """Judges each row by the firms that its job counted. One without counts is withheld."""
        firms, _, share = (estimates.rows[name] for name in CHECKS)
        rules = self.rules
        passed = estimates.only(
            (firms >= rules.min_firms) & (share.round(12) <= rules.dominant_share)
        )
        shown = passed.released
        numbers = shown[["model", "sample", "term", "estimate"]].to_numpy()
        lines = pd.DataFrame([of_estimate(*row) for row in numbers], shown.index)
        self.checks.append(lines.join(shown[[*CHECKS]]))
        return passed

    def _own_counts(self) -> list[Column]:
        """`CHECKS` from an estimate's diagnostics, which are null where it lacks them."""
        dominant = self.rules.dominant_firms
        stored = min(dominant, len(TOP_SHARES))
        names = (N_FIRMS, TOP_SHARES[0], TOP_SHARES[stored - 1])
        firms, largest, share = (F.try_element_at("diagnostics", F.lit(name)) for name in names)
        # Past the shares that are stored, no firm holds more than the mean of those before it.
        most = F.when(share.isNotNull(), F.least(share * dominant / stored, F.lit(1.0)))
        return [each.alias(name) for each, name in zip((firms, largest, most), CHECKS, strict=True)]

    def histogram(
        self,
        title: str,
        rows: DataFrame,
        variable: Column,
        label: str,
        firms: Sequence[str] = ("firm_id",),
    ) -> Figure:
        """Bins have round edges and span the middle 98%, so they show no minimum or maximum."""
        bins, width = self.bins(rows, variable, 24)
        found = self.release(bins, ["bin"], firms=firms)
        cells = found.cells
        shares = 100 * cells["rows"] / cells["rows"].sum()
        svg = charts.histogram(list(cells["bin"] * width), width, list(shares), label)
        note = _with_base("The top and bottom 1% are left out.", found)
        return Figure(title, svg, note, found.withheld)

    def distributions(self, title: str, rows: DataFrame, group: str, note: str) -> Figure:
        """A histogram of `markup` for each group, drawn as lines."""
        bins, width = self.bins(rows, F.col("markup"), 10)
        found = self.release(bins, [group, "bin"])
        series = {
            words.kind(name): list(
                zip((c["bin"] + 0.5) * width, 100 * c["rows"] / c["rows"].sum(), strict=True)
            )
            for name, c in found.cells.groupby(group)
            # The one or two bins that the rules leave of a small group would pass for all of it.
            if len(c) > 2 or not found.withheld
        }
        svg = charts.lines(series, "Markup", "Percent")
        return Figure(title, svg, _with_base(note, found) if svg else note, found.withheld)

    def binned_means(
        self,
        title: str,
        rows: DataFrame,
        x: tuple[str, Column],
        means: Mapping[str, Column],
        y_label: str,
        note: str = "",
        firms: Sequence[str] = ("firm_id",),
    ) -> Figure:
        bins, _ = self.bins(rows, x[1], 20)
        averages = {name: F.avg(y) for name, y in {**means, "_x": x[1]}.items()}
        found = self.release(bins, ["bin"], averages, firms)
        cells = found.cells.dropna()
        series = {n: list(zip(cells["_x"], cells[n], strict=True)) for n in means}
        svg = charts.lines(series, x[0], y_label, joined=False)
        return Figure(title, svg, f"Means within bins. {note}", found.withheld)

    def statuses(self, rows: DataFrame, what: str) -> tuple[Grid, Tally]:
        """How many rows got each status. A status says nothing of a firm's amounts."""
        counts = to_pandas(rows.groupBy("status").count()).sort_values(
            ["count", "status"], ascending=False
        )
        meanings = {word: status.meaning for word, status in STATUSES.items()}
        counts["Meaning"] = counts["status"].map(meanings).fillna("")
        cells = counts.rename(columns={"status": "Status", "count": what})
        grid = Grid(f"{self.job}_statuses", f"Statuses of {what.lower()}", cells)
        tally = Tally(what.lower(), counts.set_index("status")["count"].to_dict())
        return grid.worded(Status=words.status), tally

    def bins(self, rows: DataFrame, variable: Column, count: int) -> tuple[DataFrame, float]:
        rows = rows.withColumn("_x", finite(variable))
        context = Context.of(rows.sparkSession)
        low, high = quantiles(rows, F.col("_x"), [0.01, 0.99], context).get(POOLED, (0.0, 1.0))
        width = charts.round_step(0 if math.isclose(low, high) else high - low, count)
        inside = rows.where(F.col("_x").between(low, high))
        return inside.withColumn("bin", F.floor(F.col("_x") / width)), width


def _with_base(note: str, found: Released) -> str:
    return f"{note} Percentages are of the bins shown." if found.withheld else note
