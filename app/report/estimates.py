"""A job's estimates after disclosure control, and their tables, charts and sentences."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import pandas as pd

from markuplake.report import charts, words
from markuplake.report.content import Coded, Coefficient, Figure, Grid, Label, number
from markuplake.report.disclosure import CHECKS
from markuplake.schemas.estimates import POOLED
from markuplake.schemas.statuses import OK

ERRORS = "Standard errors are in brackets."
WITHHELD = "The results are withheld under the disclosure rules."

_MOST_INTERVALS = 16
_HEADINGS = {
    "std_error": "Standard error",
    "ci_low": "95% low",
    "ci_high": "95% high",
    "p_value": "p-value",
    "n_obs": "Observations",
    "n_identifying": "Identifying",
}


@dataclass(frozen=True)
class Estimates:
    job: str
    rows: pd.DataFrame
    """All of the job's estimates, with the columns `released` and `CHECKS`."""

    def where(self, condition: "pd.Series[bool]") -> "Estimates":
        return replace(self, rows=self.rows[condition])

    def only(self, passes: "pd.Series[bool]") -> "Estimates":
        """With the other rows withheld."""
        return replace(self, rows=self.rows.assign(released=self.rows["released"] & passes))

    def of(self, *models: str) -> "Estimates":
        return self.where(self.rows["model"].isin(models))

    @property
    def released(self) -> pd.DataFrame:
        return self.rows[self.rows["released"]]

    @property
    def withheld(self) -> int:
        return len(self.rows) - len(self.released)

    def labels(self, model: str, sample: str, term: str = "") -> tuple[str, str, str]:
        """In words. The user's own regressions are shown as they were written."""
        if self.job == "regressions":
            return (
                model,
                words.group(sample) if sample == POOLED else Coded.name(sample),
                Coded.name(term),
            )
        named = words.method if self.job == "compare" else words.term
        return words.model(model), words.sample(self.job, model, sample), named(term)

    def reliable(self, model: str, term: str) -> pd.DataFrame:
        """The released rows whose status is ok, by sample."""
        rows = self.of(model).released
        return rows[(rows["term"] == term) & (rows["status"] == OK)].set_index("sample")

    def reliable_terms(self, model: str) -> pd.DataFrame:
        """The released rows whose status is ok, by term."""
        rows = self.of(model).released
        return rows[rows["status"] == OK].set_index("term")

    def phrase(self, model: str, term: str, sample: str = POOLED) -> str | None:
        """Such as `0.25 (95% interval 0.21 to 0.29)`; None if there is no reliable estimate."""
        rows = self.reliable(model, term)
        if sample not in rows.index:
            return None
        estimate, low, high = rows.loc[sample, ["estimate", "ci_low", "ci_high"]]
        if pd.isna([low, high]).any():
            return f"{estimate:.2f}"
        digits = 2 if high - low > 0.02 else 3
        return f"{estimate:.{digits}f} (95% interval {low:.{digits}f} to {high:.{digits}f})"

    def why_not(self, what: str, model: str, term: str | None = None) -> str:
        rows = self.of(model).released
        statuses = (rows[rows["term"] == term] if term else rows)["status"].value_counts()
        if statuses.empty:
            return WITHHELD
        return (
            f"The data give no reliable {what}: the status is “{words.plain(statuses.index[0])}”."
        )

    def by_sample(
        self,
        name: str,
        title: str,
        columns: Mapping[str, tuple[str, str]],
        note: str = "",
        heading: str = "Sample",
    ) -> Grid:
        """A row for each sample, and a column for each model and term that has estimates."""
        labels = {key: label for label, key in columns.items()}
        keys = pd.Series(
            list(zip(self.rows["model"], self.rows["term"], strict=True)), self.rows.index
        )
        chosen = self.where(keys.isin(list(labels)))
        cells: dict[str, dict[str, object]] = {}
        for row in chosen.released.itertuples():
            line = cells.setdefault(row.sample, {heading: self.labels(row.model, row.sample)[1]})
            line[labels[row.model, row.term]] = Coefficient(row.estimate, row.std_error, row.status)
            line["Observations"] = max(line.get("Observations", 0), _count(row))  # type: ignore[call-overload]
        frame = pd.DataFrame(list(cells.values()))
        order = [label for label in (heading, *columns, "Observations") if label in frame]
        return Grid(f"{self.job}_{name}", title, frame[order], f"{note} {ERRORS}", chosen.withheld)

    def by_term(
        self, name: str, title: str, note: str = "", folded: bool = False
    ) -> Iterator[Grid]:
        """A regression table, if there are estimates: terms down, and models and samples across."""
        if self.rows.empty:
            return
        several = self.rows["model"].nunique() > 1, self.rows["sample"].nunique() > 1
        cells: dict[str, dict[str, object]] = {}
        counts: dict[str, object] = {"Term": "Observations"}
        for row in self.released.itertuples():
            *names, term = self.labels(row.model, row.sample, row.term)
            parts = list(compress(names, several)) or ["Estimate"]
            shown = [number(part) for part in parts]
            column = Label(", ".join(parts), type(shown[-1])(", ".join(shown)))
            line = cells.setdefault(row.term, {"Term": term})
            line[column], counts[column] = (
                Coefficient(row.estimate, row.std_error, row.status),
                _count(row),
            )
        frame = pd.DataFrame([*cells.values(), counts] if cells else [], dtype=object)
        yield Grid(
            f"{self.job}_{name}",
            title,
            frame,
            type(note)(f"{note} {ERRORS}"),
            self.withheld,
            folded,
        )

    def chart(self, title: str, model: str, term: str, label: str) -> Figure:
        rows = self.reliable(model, term).dropna(subset=["ci_low", "ci_high"])
        note = "Estimates whose status is ok, with 95% intervals."
        if len(rows) > _MOST_INTERVALS:
            note += f" The {_MOST_INTERVALS} samples with the most observations, of {len(rows):,}."
            rows = rows.nlargest(_MOST_INTERVALS, "n_obs")
        ends = rows[["estimate", "ci_low", "ci_high"]].itertuples(name=None)
        bars = [(self.labels(model, sample)[1], x, low, high) for sample, x, low, high in ends]
        return Figure(title, charts.intervals(bars, label), note)

    def listed(self) -> Grid:
        """Every released row. The diagnostics stay in the lake, as some are minima or maxima."""
        cells = self.released.drop(columns=["released", *CHECKS])
        cells = cells.astype({"n_obs": "Int64", "n_identifying": "Int64"})
        keys = ["model", "sample", "term"]
        named = [self.labels(*row) for row in cells[keys].itertuples(index=False)]
        cells[keys] = pd.DataFrame(named, cells.index, keys, dtype=object)
        cells = cells.rename(columns=lambda name: Label(name, _HEADINGS.get(name, name.title())))
        grid = Grid(f"{self.job}_estimates", "All estimates", cells, "", self.withheld, folded=True)
        return grid.worded(status=words.status)


def _count(row: tuple) -> int:
    counts = [getattr(row, name) for name in ("n_identifying", "n_obs")]
    return next((int(count) for count in counts if pd.notna(count)), 0)
