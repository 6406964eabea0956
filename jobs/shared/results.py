"""What every method's result can do: show its headline estimates."""

import html
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import ClassVar

import pandas as pd
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from ...schemas.estimates import POOLED
from ...schemas.job import JobSpec
from ...schemas.jobs import job_specs
from ...schemas.statuses import OK, STATUSES

_NUMBERS = ("estimate", "std_error", "ci_low", "ci_high", "p_value")
_COLUMNS = ("model", "sample", "term", *_NUMBERS, "n_obs", "status")
_MOST_ROWS = 60  # as pandas shows


class Summary(pd.DataFrame):
    """Estimates as a pandas table, which prints whole and explains its statuses."""

    def __repr__(self) -> str:
        return "\n".join([self._shown(pd.DataFrame.to_string), *self._notes()])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self._notes())
        return "".join([self._shown(pd.DataFrame.to_html), *notes])

    def _shown(self, write: Callable[..., str]) -> str:
        return write(self.head(_MOST_ROWS), index=False, na_rep="", float_format="{:.4g}".format)

    def _notes(self) -> list[str]:
        doubts = [STATUSES[word] for word in dict.fromkeys(self["status"]) if word != OK]
        notes = [f"{s.word}: {'. '.join(filter(None, [s.meaning, s.remedy]))}." for s in doubts]
        more = len(self) - _MOST_ROWS
        return [*([f"… and {more:,} more rows."] if more > 0 else []), *notes]


class Result:
    """The base of each job's tables."""

    job: ClassVar[str]
    estimates: DataFrame

    def summary(self) -> pd.DataFrame:
        """The headline estimates with their 95% intervals and statuses, as a pandas DataFrame."""
        spec = job_specs()[self.job]
        rows = in_order(headline(self.estimates, spec).select(*_COLUMNS).collect(), spec)
        kinds = dict.fromkeys(_NUMBERS, float) | {"n_obs": "Int64"}
        return Summary(pd.DataFrame(rows, columns=_COLUMNS).astype(kinds))


def headline(estimates: DataFrame, spec: JobSpec) -> DataFrame:
    wanted = (
        (F.col("model") == model) & (F.col("term").isin(*terms) if terms else F.lit(True))
        for model, terms in spec.headline.items()
    )
    return estimates.where(reduce(or_, wanted)) if spec.headline else estimates


def in_order(rows: Sequence[Row], spec: JobSpec) -> list[Row]:
    """The headline's models first, and in each the pooled sample."""
    order = {model: place for place, model in enumerate(spec.headline)}
    return sorted(
        rows,
        key=lambda r: (
            order.get(r.model, len(order)),
            r.model,
            r.sample != POOLED,
            r.sample,
            r.term,
        ),
    )
