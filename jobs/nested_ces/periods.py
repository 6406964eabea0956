"""Periods as consecutive whole numbers, so that a lag is a subtraction."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from pyspark.sql import Column
from pyspark.sql import functions as F

from ...schemas.errors import InputError, listing

PER_YEAR = {"year": 1, "quarter": 4, "month": 12}

_FORMS = {
    "year": re.compile(r"(\d{4})"),
    "quarter": re.compile(r"(\d{4})-?Q([1-4])", re.IGNORECASE),
    "month": re.compile(r"(\d{4})-(0?[1-9]|1[0-2])"),
}
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)", re.IGNORECASE)
_DAY = re.compile(r"(\d{4}-\d\d-\d\d)(?:[ T].*)?")
_FINENESS = ("year", "quarter", "month", "week", "day")
_THURSDAY = date(1970, 1, 1)  # an ISO week runs from Monday, and is in the year of its Thursday


@dataclass(frozen=True)
class Calendar:
    """Reads and writes the column `time`: periods since year 0, or weeks since 1970."""

    frequency: str

    def time_of(self, day: Column) -> Column:
        if self.frequency == "week":
            return F.floor((F.datediff(day, F.lit(_THURSDAY)) + 3) / 7).cast("int")
        return self.time_of_month(F.year(day), F.month(day))

    def time_of_month(self, year: Column, month: Column) -> Column:
        per_year = PER_YEAR[self.frequency]
        return (year * per_year + F.floor((month - 1) * per_year / 12)).cast("int")

    @property
    def year(self) -> Column:
        if self.frequency == "week":
            return F.year(self._thursday)
        return F.floor(F.col("time") / PER_YEAR[self.frequency]).cast("int")

    @property
    def period(self) -> Column:
        year = self.year.cast("string")
        if self.frequency == "year":
            return year
        if self.frequency == "week":
            part = F.floor((F.dayofyear(self._thursday) + 6) / 7).cast("string")
        else:
            part = (F.col("time") % PER_YEAR[self.frequency] + 1).cast("string")
        mark = {"quarter": "Q", "month": "-", "week": "-W"}[self.frequency]
        return F.concat(year, F.lit(mark), part if mark == "Q" else F.lpad(part, 2, "0"))

    @property
    def _thursday(self) -> Column:
        return F.date_add(F.lit(_THURSDAY), (F.col("time") * 7).cast("int"))


def read_periods(
    labels: Collection[str], frequency: str | None, has_days: bool = False
) -> tuple[Calendar, dict[str, int]]:
    """The calendar at the wanted frequency, and each label's time.

    By default that is the labels' own, or months for days and weeks. Labels that are too coarse get
    no time if the rows have days.
    """
    found: dict[str, dict[str, date]] = {}
    unreadable = []
    for label in sorted(labels):
        if read := _read(label.strip()):
            found.setdefault(read[0], {})[label] = read[1]
        else:
            unreadable.append(repr(label))
    if unreadable:
        raise InputError(
            f"The column period of sales has {listing(unreadable, most=3)}, which cannot be read "
            "as a period. Write years as 2004, quarters as 2004Q1, months as 2004-01, weeks as "
            "2004-W09 and days as 2004-03-05."
        )
    if len(found) > 1:
        examples = " and ".join(f"{name}s ({min(days)})" for name, days in found.items())
        raise InputError(f"The column period of sales mixes {examples}. Use one frequency.")
    own, days = next(iter(found.items()), ("month", {}))
    wanted = frequency or (own if own in PER_YEAR else "month")
    if _FINENESS.index(wanted) <= _FINENESS.index(own):
        return Calendar(wanted), {label: _time(day, wanted) for label, day in days.items()}
    if has_days:
        return Calendar(wanted), {}
    raise InputError(
        f"The option frequency is {frequency}, but the periods of sales are {own}s, which cannot "
        "be split. Remove the option, or give the day of each sale in the column date."
    )


def _read(label: str) -> tuple[str, date] | None:
    """What kind of period it is, and a day in it."""
    with suppress(ValueError):
        for name, form in _FORMS.items():
            if match := form.fullmatch(label):
                year, part, *_ = *match.groups(), "1"  # a year is its own first part
                return name, date(int(year), (int(part) - 1) * 12 // PER_YEAR[name] + 1, 1)
        if match := _WEEK.fullmatch(label):
            return "week", date.fromisocalendar(int(match[1]), int(match[2]), 4)
        if match := _DAY.fullmatch(label):
            return "day", date.fromisoformat(match[1])
    return None


def _time(day: date, frequency: str) -> int:
    if frequency == "week":
        return ((day - _THURSDAY).days + 3) // 7
    return (day.year * 12 + day.month - 1) * PER_YEAR[frequency] // 12
