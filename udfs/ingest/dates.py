"""Dates and periods. A value may have several readings; its column decides between them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache

from ...schemas.errors import InputError
from ...schemas.source import SERIAL_FORMATS
from .patterns import Rewrite

YEARS = range(1800, 2200)  # a choice: any other is taken for a misreading
STRAY_SHARE = 0.01
"""Values that contradict the rest of their column are rejected up to this share, then an error."""

# Removes a time of day: 12:30 after a date, or the fraction of a serial number.
WITHOUT_TIME: Rewrite = (r"(?:[T ]+|(\d{4}):)\d\d?:\d\d.*$|^(\d{5})[.,]\d+$", r"\1\2")

# Within these years no serial number is both Excel's and Stata's.
_SERIAL_YEARS = range(1970, 2030)
_EPOCHS = {"excel": date(1899, 12, 30), "stata": date(1960, 1, 1)}
_FISCAL = re.compile(r"(?i)(?:fy ?)?(\d{4}) ?[-–/_] ?(\d\d|\d{4})")
_POSIX_PIVOT = 1969  # as in strptime, 69 is 1969 and 68 is 2068
_MONTH_NAMES = (
    "jan january ene enero janv janvier januar januari",
    "feb february febrero fevr fevrier februar februari",
    "mar march marzo mars marz mrt maart",
    "apr april abr abril avr avril",
    "may mayo mai mei",
    "jun june junio juin juni",
    "jul july julio juil juillet juli",
    "aug august ago agosto aout augustus",
    "sep sept september septiembre septembre",
    "oct october octubre octobre okt oktober",
    "nov november noviembre novembre",
    "dec december dic diciembre decembre dez dezember",
)
_MONTHS = {name: n for n, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
# The formats that a value may have: by its digits if it is one number, or else by its parts.
_COMPACT = {
    4: ("YYYY",),
    5: ("YYYYQ", "MMYYYY", "excel", "stata"),
    6: ("YYYYMM", "MMYYYY"),
    7: ("DDMMYYYY", "MMDDYYYY"),
    8: ("YYYYMMDD", "DDMMYYYY", "MMDDYYYY"),
}
_SEPARATED = {
    2: ("YYYY-MM", "MM-YYYY"),
    3: ("YYYY-MM-DD", "DD-MM-YYYY", "MM-DD-YYYY"),
}
_SHORT_YEARS = {1: ("YY",), 2: ("MM-YY", "YY-MM"), 3: ("DD-MM-YY", "MM-DD-YY", "YY-MM-DD")}


@dataclass(frozen=True)
class Period:
    year: int
    month: int | None = None
    quarter: int | None = None
    day: int | None = None

    @classmethod
    def of(cls, day: date) -> "Period":
        return cls(day.year, day.month, day=day.day)

    @classmethod
    def from_text(cls, text: str) -> "Period":
        """The inverse of `text`."""
        year, _, quarter = text.partition("Q")
        numbers = [*map(int, year.split("-")), None, None]
        return cls(int(text[:4]), numbers[1], int(quarter) if quarter else None, numbers[2])

    @property
    def first_day(self) -> date | None:
        """None for a whole year, so that it does not pass for January."""
        month = self.month or (self.quarter and 3 * self.quarter - 2)
        return date(self.year, month, self.day or 1) if month else None

    def text(self, frequency: str = "month") -> str:
        """2004, 2004Q1, 2004-01 or 2004-01-31: as fine as `frequency`, if the period is."""
        quarter = (self.month + 2) // 3 if self.month else self.quarter
        if not (self.month or quarter):
            return f"{self.year:04}"
        if frequency == "day" and self.day:
            return f"{self.year}-{self.month:02}-{self.day:02}"
        if frequency in ("day", "month") and self.month:
            return f"{self.year}-{self.month:02}"
        return f"{self.year}Q{quarter}" if frequency != "year" and quarter else str(self.year)


class AmbiguousDatesError(InputError):
    """More of the column might settle it."""

    likeliest: str | None = None


def read_dates(
    counts: Mapping[str, int],
    frequency: str = "month",
    date_format: str | None = None,
    two_digit_years_from: int | None = None,
) -> dict[str, str]:
    """The period of each readable value of a column, given how often each value occurs."""
    if date_format == "period":
        numbers = {text: re.fullmatch(r"[^\d.-]*(\d{1,4})(?:[.,]0+)?", text) for text in counts}
        return {text: Period(int(found[1])).text() for text, found in numbers.items() if found}
    pivot = two_digit_years_from or _POSIX_PIVOT
    periods = {} if date_format else _fiscal_years(counts)
    groups: dict[object, dict[str, Mapping[str, str]]] = defaultdict(dict)
    for text in sorted(counts.keys() - periods.keys()):
        shape, meanings = _shape_and_meanings(text, frequency, date_format, pivot)
        groups[shape][text] = meanings
    for group in groups.values():
        form = _choose(group, counts)
        chosen = {text: found[form] for text, found in group.items() if form in found}
        if "YY" in form and "YYYY" not in form and not (date_format or two_digit_years_from):
            # A stray 0 or 99 among full years is a bad value, not a convention.
            if 2 * sum(counts[text] for text in chosen) <= sum(counts.values()):
                continue
            raise InputError(
                f"'{next(iter(chosen))}' has a two-digit year. Set two_digit_years_from (the "
                "earliest year that it could mean, such as 1950) or, if these are numbered "
                "periods such as a survey's waves, set date_format to period"
            )
        periods |= chosen
    return periods


@lru_cache(maxsize=2**15)  # ninety years of days, for which each task may plan again
def _shape_and_meanings(
    text: str, frequency: str, date_format: str | None, pivot: int
) -> tuple[object, Mapping[str, str]]:
    # 14 Mar 2012 says nothing about the order in 03/04/2012, nor does 2012-03-14.
    parts, found = _parts(text), readings(text, date_format, pivot)
    shape = [len(part) == 4 if part.isdigit() else None for part in parts[:-1]]
    meanings = {form: period.text(frequency) for form, period in found.items()}
    return (_formats(parts, date_format), *shape), meanings


def _fiscal_years(texts: Collection[str]) -> dict[str, str]:
    """2012-13 is the year in which it starts. 2005-06 is a month, unless others show it is not."""
    pairs = {text: found for text in texts if (found := _FISCAL.fullmatch(text))}
    years = {
        text: found[1]
        for text, found in pairs.items()
        if str(int(found[1]) + 1).endswith(found[2]) and int(found[1]) in YEARS
    }
    months = {text for text in pairs if re.fullmatch(r"\d{4}[-/](?:0[1-9]|1[0-2])", text)}
    return years if years.keys() - months and months <= years.keys() else {}


def readings(
    text: str, date_format: str | None = None, pivot: int = _POSIX_PIVOT
) -> dict[str, Period]:
    """What a value could mean, by the format in which it would."""
    parts = _parts(text)
    found = {}
    for form in _formats(parts, date_format):
        if form in SERIAL_FORMATS:
            period = _from_serial(parts[0], form)
            period = period if date_format or (period and period.year in _SERIAL_YEARS) else None
        elif form == "YYYY-W":
            period = _from_week(parts)
        else:
            period = _from_parts(parts, form, pivot)
        if period and period.year in YEARS:
            found[form] = period
    return found


def read_month(text: str) -> int | None:
    """A month from its number, its name, or a date that has one reading."""
    parts = _parts(text)
    if len(parts) == 1 and (month := _number(parts[0].removeprefix("m"), "MM")) in range(1, 13):
        return month
    months = {period.month for period in readings(text).values()}
    return months.pop() if len(months) == 1 else None


def read_quarter(text: str) -> int | None:
    """A quarter from its number, or from a date that has one reading."""
    if found := re.fullmatch(r"[QqTt]?([1-4])(?:\.0+)?", text):
        return int(found[1])
    days = {period.first_day for period in readings(text).values()}
    quarters = {(day.month + 2) // 3 if day else None for day in days}
    return quarters.pop() if len(quarters) == 1 else None


def _choose(group: Mapping[str, Mapping[str, str]], counts: Mapping[str, int]) -> str:
    """The format that reads the most of these values of one shape."""
    covered: Counter[str] = Counter()
    for text, found in group.items():
        covered.update(dict.fromkeys(found, counts[text]))
    if not covered:
        return ""
    (best, most), *rivals = covered.most_common()
    for rival, _ in rivals:
        fits = {text: found for text, found in group.items() if rival in found}
        # A rival matters if it reads as many values differently, or many that the best cannot.
        unsure = [
            text for text, found in fits.items() if found.get(best) not in (None, found[rival])
        ]
        strays = [text for text, found in fits.items() if best not in found]
        if unsure and covered[rival] == most and not strays:
            meanings = group[unsure[0]]
            error = AmbiguousDatesError(
                f"'{unsure[0]}' could be {meanings[best]} or {meanings[rival]}. "
                f"Set date_format to {best} or {rival}"
            )
            error.likeliest = best
            raise error
        if strays and (
            covered[rival] == most or sum(map(counts.__getitem__, strays)) > STRAY_SHARE * most
        ):
            raise InputError(
                f"'{strays[0]}' reads as {rival}, but other values as {best}. "
                "Set date_format to the right one"
            )
    return best


def _parts(text: str) -> list[str]:
    """The numbers and month names in a value. A quarter keeps its q."""
    bare = unicodedata.normalize("NFKD", text).lower()
    bare = "".join(c for c in bare if not unicodedata.combining(c))
    bare = re.sub(r"(?<=^\d{4}) ?(?:\*+|\([a-z]\))$", "", bare)  # provisional, or a footnote
    bare = re.sub(r"^(?:fy|yr|y|x) ?(?=\d{4}$)| ?\[yr\d{4}\]$|(?<=\d)(?:st|nd|rd|th)\b", "", bare)
    bare = re.sub(r"^(\d+)[.,]0+$", r"\1", bare)
    bare = re.sub(r"^([12])[,. ](\d{3})$", r"\1\2", bare)
    bare = re.sub(r"(?<=\d{4})-?m(?=\d)|[年月日]| de ", " ", bare).strip()
    # A spreadsheet turns 2005.10 into 2005.1, so that could be either month.
    if len(bare) > 40 or re.search(r"[^a-z0-9/., _-]|^-|^\d{4}\.1$", bare):
        return []
    return re.findall(r"[qm]\d+|\d+|[a-z]+", bare)


def _formats(parts: list[str], date_format: str | None) -> tuple[str, ...]:
    """The formats that a value of this shape could have."""
    if len(parts) == 3 and parts[1] == "w":
        return ("YYYY-W",)
    has_quarter = any(re.fullmatch(r"q\d", part) for part in parts)
    if date_format in SERIAL_FORMATS:
        if len(parts) == 1:
            return (str(date_format),)
    elif date_format and parts and len(parts) in (1, len(list(_fields(date_format)))):
        is_iso = len(parts) > 1 and len(parts[0]) == 4 and parts[0].isdigit()
        is_year = len(parts) == 1 and len(parts[0]) == 4 and len(date_format) > 5
        if not (is_year or (is_iso and not date_format.startswith("YYYY"))):
            return (date_format,)
    if has_quarter:
        return ("YYYY-Q", "Q-YYYY")
    if all(len(part) <= 2 or not part.isdigit() for part in parts):
        return _SHORT_YEARS.get(len(parts), ())
    return _COMPACT.get(len(parts[0]), ()) if len(parts) == 1 else _SEPARATED.get(len(parts), ())


def _fields(form: str) -> Iterator[str]:
    return (found[0] for found in re.finditer("YYYY|YY|MM|DD|Q", form))


def _from_parts(parts: list[str], form: str, pivot: int) -> Period | None:
    fields = list(_fields(form))
    if len(parts) == 1 and len(fields) > 1:
        width = sum(map(len, fields))
        # A column stored as numbers has lost its leading zero.
        if not parts[0].isdigit() or len(parts[0]) not in (width - 1, width):
            return None
        digits = iter(parts[0].zfill(width))
        parts = ["".join(next(digits) for _ in field) for field in fields]
    if len(parts) != len(fields):
        return None
    numbers = {field: _number(part, field) for field, part in zip(fields, parts, strict=True)}
    if None in numbers.values() or numbers.get("Q", 1) not in range(1, 5):
        return None
    known = {field: number for field, number in numbers.items() if number is not None}
    year = known["YYYY"] if "YYYY" in known else pivot + (known["YY"] - pivot) % 100
    try:
        date(year, known.get("MM", 1), known.get("DD", 1))
    except ValueError:
        return None
    return Period(year, known.get("MM"), known.get("Q"), known.get("DD"))


def _from_week(parts: list[str]) -> Period | None:
    """An ISO week's Thursday, which decides the year and month that the week belongs to."""
    try:
        return Period.of(date.fromisocalendar(int(parts[0]), int(parts[2]), 4))
    except ValueError:
        return None


def _number(part: str, field: str) -> int | None:
    if field == "MM" and part in _MONTHS:
        return _MONTHS[part]
    digits = part.removeprefix("q") if field == "Q" else part
    return int(digits) if digits.isdigit() and len(digits) <= len(field) else None


def _from_serial(part: str, form: str) -> Period | None:
    if not part.isdigit() or len(part) > 6:
        return None
    if form == "stata_month":
        return Period(1960 + int(part) // 12, month=int(part) % 12 + 1)
    if form == "stata_quarter":
        return Period(1960 + int(part) // 4, quarter=int(part) % 4 + 1)
    return Period.of(_EPOCHS[form] + timedelta(int(part)))
