"""The sectors within which firms compete, and the finer industries inside them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ...schemas.table import Column, Table
from ...udfs.network import nace
from ..shared.frames import from_rows

Place = tuple[str, str | None]
"""A sector, and the industry within it if that is known."""

_PLACES = Table("", "", tuple(Column(n, "string", "") for n in ("code", "sector", "finer")))


@dataclass(frozen=True)
class Sectors:
    nace: bool
    of_code: Mapping[str, Place]
    """For each usable value of the accounts' `sector`."""
    of_industry: Mapping[str, str]

    @classmethod
    def read(cls, found: Iterable[tuple[str | None, str | None]], as_nace: bool) -> "Sectors":
        """From the pairs of `sector` and `industry` that occur in the accounts."""
        pairs = sorted((code, industry or "") for code, industry in found if code is not None)
        codes = {code for code, _ in pairs}
        places: Mapping[str, Place]
        places = nace.read_codes(codes) if as_nace else {code: (code, None) for code in codes}
        of_industry = {
            finer: places[code][0]
            for code, industry in pairs
            if code in places and (finer := industry or places[code][1])
        }
        return cls(as_nace, places, of_industry)

    @property
    def names(self) -> Collection[str]:
        return nace.SECTORS if self.nace else sorted(self.of_code)

    def of_products(self, industries: Collection[str]) -> dict[str, Place]:
        """Where the industries named in `products` lie among those of the accounts."""
        sectors = nace.read_codes(industries) if self.nace else self.of_code
        places: dict[str, Place] = {}
        for code in industries:
            if code in self.of_industry:
                places[code] = self.of_industry[code], code
            elif code in sectors:
                places[code] = sectors[code]
        return places


def place(frame: DataFrame, places: Mapping[str, Place]) -> DataFrame:
    """The frame with `sector` and `finer` in place of `code`; null for an unknown code."""
    rows = ({"code": code, "sector": s, "finer": finer} for code, (s, finer) in places.items())
    known = from_rows(frame.sparkSession, _PLACES, rows)
    return frame.join(F.broadcast(known), "code", "left").drop("code")
