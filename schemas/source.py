"""One entry of the config's `inputs:`: where a table comes from, and how to read it."""

import codecs
import glob
import re
import unicodedata
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from .options import Code, Section

Format = Literal["csv", "tsv", "parquet", "delta", "stata", "sas", "spss", "excel"]
LayoutName = Literal[
    "china", "colombia", "chile", "comext", "comtrade", "world_bank", "ecb", "fred"
]
Flow = Literal["export", "import"]

SERIAL_FORMATS = ("excel", "stata", "stata_month", "stata_quarter", "period")
CLASSIFICATION_KEYS = ("rauch", "hs_to_sitc", "hs_to_bec")
_DATE_PART = "(?:YYYY|YY|MM|DD|Q)"


class Source(Section):
    """An input table's files, or its name in a catalog. Most files need only `path`."""

    path: str | list[str] | None = Field(
        None,
        description="A file, folder, glob or URI, or a list of them. Folders named like "
        "`year=2005` give a column. Hidden files and those named `README…`, `LICENSE…` or "
        "`Metadata_…` are left out of a folder or archive, and a warning names any other file "
        "there that may hold data and is not read",
    )
    table: str | None = Field(None, description="A catalog table, instead of `path`")
    format: Format | None = Field(
        None,
        description="By default found from each file. Stata, SPSS and SAS dates go by their "
        "display format, and SAS format catalogs are not read. Nested values become JSON. An "
        "extra column whose type differs between files takes the widest type that holds every "
        "value, or else text",
    )
    layout: LayoutName | None = Field(
        None,
        description="A publisher's column names and codes. Other keys override it. `comext` and "
        "`comtrade` take the reporting country for the firm. In `comext`, period 52 is the year, "
        "and a total beside months. In `comtrade`, the partner World, coarser products, "
        "breakdowns and re-exports are dropped where other rows hold the same trade. `fred` reads "
        "the dollar rates of the release H.10, all of one frequency. With `ecb` and `fred`, a "
        "country has no rate while its currency is not in the files",
    )
    columns: dict[str, Code | list[Code]] = Field(
        default_factory=dict,
        description="Our name: the file's, where they differ; a list if it varies between files, "
        "of which each file's first is taken",
    )
    constants: dict[str, Code] = Field(
        default_factory=dict,
        description="Columns that the file lacks, each with its one value, as in `{year: 2007}`",
    )
    where: str | None = Field(
        None,
        description="A SQL condition on one row, with no subquery, aggregate or window. Rows for "
        "which it is false or null are left out, and counted in `sample_flow`. A name is the "
        "file's own column, or else `file_name`, `sheet_name`, one of ours from `columns`, or a "
        "derived one. A column is a number in `qty > 0`, text in `code LIKE '08%'`, and a date in "
        "`year(day)`. A value that cannot be read so is null, and rejects its row if the result "
        "is null",
    )
    derive: dict[str, Code] = Field(
        default_factory=dict,
        description="Our name: a SQL expression as for `where`, as in `{value: quantity * "
        "price}`. Division by zero and a failed cast give null. A column of the file with that "
        "name is kept as `value_2` or the like",
    )
    max_rejected_share: float | None = Field(
        None, ge=0, le=1, description="The share of this table's rows that may be rejected"
    )

    encoding: str | None = Field(
        None,
        description="Such as `windows-1250`. UTF-8, UTF-16, UTF-32, Windows-1252 and GB18030 are "
        "recognised. The run asks for this key where words look wrong in Windows-1252, which a "
        "file with very few accents may escape, and refuses it for a file in UTF-8",
    )
    separator: str | None = Field(
        None,
        description="The character between fields, or `tab`. By default each file's is found "
        "among the comma, semicolon, tab, vertical bar, tilde, caret, colon and space",
    )
    header: int | list[Code] | None = Field(
        None,
        description="The number of the row that holds the column names, or the names themselves "
        "for a file without them. By default the row is found",
    )
    sheet: Code | list[Code] | None = Field(
        None,
        description="A workbook's sheet or sheets. By default the one that fits the table. In "
        "Excel, a cell merged downwards fills its rows, except in `value`, `quantity` and "
        "`revenue`",
    )
    value_labels: bool = Field(
        True,
        description="Whether a Stata or SPSS file's value labels replace its codes, in text "
        "columns and in numbers that were `encode`d, unless two codes share a label. An `encode`d "
        "amount is refused",
    )
    wide: str | None = Field(
        None,
        description="For a file with a column for each period (`2013`, `2016 [YR2016]`, "
        "`2017Q1`): the column that its cells fill. By default `rate` for `exchange_rates` and "
        "`output_tariff` for `tariffs`. Headers such as `sales2018` and `wages2018` give a column "
        "for each measure, which `columns` maps by its name without the year",
    )
    series: dict[str, str] = Field(
        default_factory=dict,
        description="With `layout: world_bank`, our column: the indicator code that fills it. By "
        "default `rate` is PA.NUS.FCRF, `cpi` FP.CPI.TOTL, `real_gdp` NY.GDP.MKTP.KD, and "
        "`import_share` NE.IMP.GNFS.ZS over 100. To keep rates as published, name `rate` here and "
        "leave out `home_country`",
    )

    decimal: Literal[".", ","] | None = Field(
        None,
        description="The decimal mark, needed where neither the column nor the file's other "
        "amounts show it, as for 1,234, or for 1.234 outside a comma-separated file",
    )
    date_format: str | None = Field(
        None,
        description="Such as `DD/MM/YYYY`, `MMDDYYYY` or `YYMM`, or the serial numbers of "
        "`excel`, `stata`, `stata_month` or `stata_quarter`; needed where the dates do not show "
        "it. `period` takes numbers such as a survey's waves 1 to 8 for consecutive years. "
        "Without it, day numbers from 1970 to 2029 are recognised, and the fiscal year `2012-13` "
        "is 2012. A week stands at its Thursday, a quarter's rate at its first month, and a time "
        "with a zone at that zone's date",
    )
    two_digit_years_from: int | None = Field(
        None,
        ge=1800,
        le=2100,
        description="The earliest year that two digits can mean: with 1950, 81 is 1981, 05 is 2005",
    )
    frequency: Literal["year", "quarter", "month"] | None = Field(
        None, description="For `sales`: the period that dates fall into. By default the finest"
    )

    flow_codes: dict[Code, Flow] = Field(
        default_factory=dict, description="What each flow code means: `{0: export, 1: import}`"
    )
    product_codes: Literal["auto", "hs", "text"] = Field(
        "auto",
        description="`hs` removes dots and restores leading zeros, and `text` changes nothing. "
        "With `auto`, a code of 5, 7 or 9 digits gets its zero back if its column, or that of "
        "`customs`, `products` or `concordance`, has dotted or zero-led codes one digit longer, "
        "or if nearly all such codes start like a heading of chapters 1 to 9. In `sales`, other "
        "codes' zeros are no evidence, since barcodes have them",
    )
    firm_ids: Literal["auto", "belgian_vat", "text"] = Field(
        "auto",
        description="`belgian_vat` writes VAT numbers as ten digits, `text` changes nothing, and "
        "`auto` is `belgian_vat` where an input has ids such as BE 0123.456.749. Except with "
        "`text`, `NULL` is missing, and so is `NA` unless there are other two-letter codes",
    )
    country_codes: dict[Code, Code] = Field(
        default_factory=dict, description="The file's own country codes, as in `{502: US}`"
    )
    country_numbers: Literal["auto", "iso", "own"] = Field(
        "auto",
        description="Whether numeric country codes are ISO 3166's, or are kept as they are: 116 "
        "is Cambodia to ISO and Japan to China's customs. `auto` is `iso` unless most of them are "
        "not ISO numbers, or a layout has its own",
    )
    home_country: Code | None = Field(
        None,
        description="For `customs`: rows with this partner are dropped. With the layouts "
        "`world_bank`, `ecb` and `fred`: the published rates become this country's currency per "
        "unit of each other's",
    )

    rauch: str | None = Field(
        None,
        description="For `products`: the file of Rauch's classification by SITC Rev. 2. A product "
        "goes by its first six digits, and takes the class of its four-digit SITC code or else of "
        "its three-digit group",
    )
    hs_to_sitc: str | None = Field(
        None, description="For `products`: the UN's conversion table from HS to SITC Rev. 2"
    )
    hs_to_bec: str | None = Field(
        None,
        description="For `products`: the UN's conversion table from HS to BEC. It gives "
        "`bec_code`, and `bec` as `capital` (41, 521), `intermediate` (111, 121, 21, 22, 31, 322, "
        "42, 53), `consumption` (112, 122, 522, 61, 62, 63) or `other`",
    )
    rauch_version: Literal["conservative", "liberal"] = Field(
        "conservative", description="Which of Rauch's two classifications to attach"
    )

    @property
    def paths(self) -> list[str]:
        return [self.path] if isinstance(self.path, str) else list(self.path or ())

    @property
    def expressions(self) -> dict[str, str]:
        """The SQL that is given, by its key."""
        derived = {f"derive.{name}": text for name, text in self.derive.items()}
        return derived | ({} if self.where is None else {"where": self.where})

    @property
    def classifications(self) -> dict[str, str]:
        """The classification files that are named, by their key."""
        return {key: path for key in CLASSIFICATION_KEYS if (path := getattr(self, key))}

    def relative_to(self, folder: Path) -> "Source":
        """The same source with its local paths made absolute."""
        paths = [_absolute(path, folder) for path in self.paths]
        return self.model_copy(
            update={
                "path": paths[0] if isinstance(self.path, str) else paths or None,
                **{key: _absolute(path, folder) for key, path in self.classifications.items()},
            }
        )

    @model_validator(mode="before")
    @classmethod
    def _from_bare_path(cls, given: object) -> object:
        return {"path": given} if isinstance(given, str | list) else given

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if self.paths and self.table:
            raise ValueError("both path and table are given. Keep one")
        if not (self.paths or self.table or self.classifications) or "" in self.paths:
            raise ValueError("no source is given. Add path (files) or table (a catalog table)")
        if bool(self.rauch) != bool(self.hs_to_sitc):
            raise ValueError("Rauch classifies SITC codes, so give both rauch and hs_to_sitc")
        if self.series and self.layout != "world_bank":
            raise ValueError("series is read only with layout: world_bank. Add that, or remove it")
        return self

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError(
                f"'{name}' is not an encoding. Use a name such as utf-8, gb18030 or windows-1252"
            ) from None
        return codecs.lookup(name).name

    @field_validator("separator")
    @classmethod
    def _is_one_character(cls, separator: str | None) -> str | None:
        if separator is None:
            return None
        separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
        if len(separator) != 1 or separator in '"\r\n' or separator.isalnum():
            raise ValueError(f"{separator!r} cannot separate fields. Give one mark, or tab")
        return separator

    @field_validator("header")
    @classmethod
    def _is_a_row_or_names(cls, header: int | list[str] | None) -> int | list[str] | None:
        if header == [] or (isinstance(header, int) and header < 1):
            raise ValueError("give a row number, counting from 1, or a list of column names")
        return header

    @field_validator("date_format")
    @classmethod
    def _is_a_date_format(cls, given: str | None) -> str | None:
        if given is None or given.lower() in SERIAL_FORMATS:
            return given and given.lower()
        for directive, part in (("%Y", "YYYY"), ("%y", "YY"), ("%m", "MM"), ("%d", "DD")):
            given = given.replace(directive, part)
        pattern = given.upper()
        parts = "".join(sorted(part[0] for part in re.findall(_DATE_PART, pattern)))
        known = re.fullmatch(f"{_DATE_PART}(?:[-/. ]?{_DATE_PART})*", pattern)
        if not known or parts not in ("Y", "MY", "QY", "DMY"):
            raise ValueError(
                f"'{given}' is not a date format. Write one with YYYY or YY, MM, DD and Q, such "
                f"as DD/MM/YYYY, or choose from {', '.join(SERIAL_FORMATS)}"
            )
        return pattern


def is_uri(path: str) -> bool:
    """Whether only Spark can open the path. One letter before the colon is a Windows drive."""
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", path))


def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return "".join(filter(str.isalnum, folded)) or folded.strip()


def _absolute(path: str, folder: Path) -> str:
    if is_uri(path):
        return path
    own = Path(path).expanduser()
    whole = folder.absolute() / own
    if whole.exists() or not glob.has_magic(path):
        return str(whole)
    # Only the user's own part is a pattern, whatever brackets the folder's name holds.
    return str(Path(glob.escape(str(folder.absolute()))) / own)
