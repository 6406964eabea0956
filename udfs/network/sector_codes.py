"""The sectors within which firms compete, and the finer industries inside them.

Sectors are the accounts' own, or the A*38 sectors that the paper makes of NACE Rev. 2 codes
(footnote 21).
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

# The first and last division of each. The paper joins CD (coke and petroleum) and CE (chemicals).
_DIVISIONS = {
    "A": (1, 3), "B": (5, 9), "CA": (10, 12), "CB": (13, 15), "CC": (16, 18), "CD-CE": (19, 20),
    "CF": (21, 21), "CG": (22, 23), "CH": (24, 25), "CI": (26, 26), "CJ": (27, 27), "CK": (28, 28),
    "CL": (29, 30), "CM": (31, 33), "D": (35, 35), "E": (36, 39), "F": (41, 43), "G": (45, 47),
    "H": (49, 53), "I": (55, 56), "JA": (58, 60), "JB": (61, 61), "JC": (62, 63), "K": (64, 66),
    "L": (68, 68), "MA": (69, 71), "MB": (72, 72), "MC": (73, 75), "N": (77, 82), "O": (84, 84),
    "P": (85, 85), "QA": (86, 86), "QB": (87, 88), "R": (90, 93), "S": (94, 96), "T": (97, 98),
    "U": (99, 99),
}  # fmt: skip
_SECTOR = {f"{n:02d}": name for name, (a, b) in _DIVISIONS.items() for n in range(a, b + 1)}
# The three-digit groups of divisions 01 to 09.
_GROUPS_WITH_A_ZERO = re.compile("0(1[1-7]|2[1-4]|[3567][12]|8[19]|9[19])")
_CODE = re.compile(r"[A-U]?\s*(\d+)((?:[. ]\d+)*)")

NOT_PRIVATE_NON_FINANCIAL = ("K", "O", "P", "QA", "QB", "R", "T", "U")
"""The sectors missing from the paper's sample (online appendix, Table 1)."""

Place = tuple[str, str | None]
"""A sector, and the industry within it if that is known."""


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
        places = read_nace(codes) if as_nace else {code: (code, None) for code in codes}
        of_industry = {
            finer: places[code][0]
            for code, industry in pairs
            if code in places and (finer := industry or places[code][1])
        }
        return cls(as_nace, places, of_industry)

    @property
    def names(self) -> Collection[str]:
        return tuple(_DIVISIONS) if self.nace else sorted(self.of_code)

    def of_products(self, industries: Collection[str]) -> dict[str, Place]:
        """Where the industries named in `products` lie among those of the accounts."""
        sectors = read_nace(industries) if self.nace else self.of_code
        places: dict[str, Place] = {}
        for code in industries:
            if code in self.of_industry:
                places[code] = self.of_industry[code], code
            elif code in sectors:
                places[code] = sectors[code]
        return places


def read_nace(codes: Collection[str]) -> dict[str, tuple[str, str]]:
    """Each valid code of one column, to its A*38 sector and its class of up to four digits."""
    matches = {code: m for code in codes if (m := _CODE.fullmatch(code.strip().upper()))}
    digits = {code: _digits(*match.groups()) for code, match in matches.items()}
    bare = {code: text for code, text in digits.items() if matches[code][2] in ("", ".0")}
    if _zeros_were_lost(bare.values()):
        width = max(map(len, bare.values()))
        digits |= {code: text.zfill(width) for code, text in bare.items()}
    return {code: (_SECTOR[d[:2]], d[:4]) for code, d in digits.items() if d[:2] in _SECTOR}


def _digits(first: str, rest: str) -> str:
    written_as_float = rest == ".0" and len(first) > 2
    return first.zfill(2) + ("" if written_as_float else re.sub(r"\D", "", rest))


def _zeros_were_lost(codes: Collection[str]) -> bool:
    """Whether 111 stands for class 01.11, as when a column of classes was stored as numbers."""
    width = max(map(len, codes), default=0)
    short = [code for code in codes if len(code) < width]
    return (
        width >= 4
        and not any(code.startswith("0") for code in codes)
        and all(len(code) == width - 1 and _GROUPS_WITH_A_ZERO.match("0" + code) for code in short)
    )
