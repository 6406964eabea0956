"""Delimited text, as far as it can be tested without Spark."""

import bz2
import csv
import gzip
import io
import lzma
import random
import re
import unicodedata
import zipfile

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markuplake.jobs.ingest.inspection import request_for
from markuplake.lake.sources.delimited import Dialect
from markuplake.lake.sources.discovery import read_heads
from markuplake.lake.sources.sniffing import scanned
from markuplake.schemas.errors import InputError, LimitError
from markuplake.schemas.inputs import CUSTOMS, tidy

from .helpers import HEADER, head, problem, source, write

LINES = [HEADER + ",unit", "007,080620,NA,2005,12.5,3,pièce", "7,850440,DE,2006,8,,kg"]
RECORDS = [
    dict(zip(LINES[0].split(","), [v or None for v in line.split(",")], strict=True))
    for line in LINES[1:]
]
FILLER = ["1,850440,DE,2005,1,1," + "kg" * 500] * 2_500  # past the head, in few lines


@given(
    st.lists(st.lists(st.text('ab ,;"\n`\\', max_size=6), min_size=3, max_size=3), max_size=5),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_whatever_the_csv_module_writes_is_read_back(table, separator, quoting):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(table)
    dialect = Dialect(separator, 3, 3)
    records = dialect.records(text.getvalue().split("\n")[:-1])
    assert list(map(dialect.split, records)) == [[cell.strip() for cell in row] for row in table]


def test_a_stray_quote_takes_no_other_line_with_it():
    lines = ['1,"Acme,2', "3,Bolt,4", '5,"Cog, Ltd",6', '7,5" disk,8']
    assert list(Dialect(",", 3, 3).records(lines)) == lines


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    assert head(write(tmp_path / "a.csv", *LINES, encoding=encoding, end=end)) == RECORDS


@pytest.mark.parametrize("unit", ["台", "千克", "个 出口 进口 千克"])
def test_chinese_is_recognised_from_a_word_or_two(tmp_path, unit):
    path = write(tmp_path / "a.csv", LINES[0], f"1,2,DE,2005,1,1,{unit}", encoding="gb18030")
    assert head(path)[0]["unit"] == unit


@pytest.mark.parametrize(
    ("word", "encoding"), [("штука", "cp1251"), ("キログラム", "cp932"), ("킬로그램 상자", "cp949")]
)
def test_another_code_page_is_asked_for(tmp_path, word, encoding):
    path = write(tmp_path / "a.csv", LINES[0], f"1,2,DE,2005,1,1,{word}", encoding=encoding)
    assert "inputs.customs.encoding" in problem(path)
    assert head(path, encoding=encoding)[0]["unit"] == word


def test_one_foreign_byte_in_utf8_is_refused(tmp_path):
    path = write(tmp_path / "a.csv", *LINES)
    path.write_bytes(path.read_bytes() + "1,2,DE,2005,1,1,tonné\n".encode("cp1252"))
    assert "mixes UTF-8 with another encoding" in problem(path)
    assert "Line 4 " in problem(path, encoding="utf-8")


CHANGES = {
    **{repr(mark): lambda lines, mark=mark: [line.replace(",", mark) for line in lines]
       for mark in (";", "\t", "|", "~", " ", " , ")},
    "titles": lambda lines: ["Exports, by year", "", "Source:,customs", *lines],
    "two-line title": lambda lines: ['"Exports', 'by firm",,,,,,', *lines],
    "groups above": lambda lines: ["Who,What,Where,When,How,How,How", *lines],
    "sep line": lambda lines: ["sep=;", *(line.replace(",", ";") for line in lines)],
    "blank rows": lambda lines: [lines[0], "", lines[1], "  ", ",,,,,,", lines[2], ""],
    "trailing separator": lambda lines: [line + "," for line in lines],
    "trailing separator below": lambda lines: [lines[0], *(line + "," for line in lines[1:])],
    "header case": lambda lines: [lines[0].upper().replace("_", " "), *lines[1:]],
    "repeated header": lambda lines: [*lines[:2], lines[0], lines[2]],
    "quoted": lambda lines: ['"' + line.replace(",", '", "') + '"' for line in lines],
    "reversed": lambda lines: [",".join(line.split(",")[::-1]) for line in lines],
    "decomposed": lambda lines: [unicodedata.normalize("NFD", line) for line in lines],
}  # fmt: skip


@pytest.mark.parametrize("change", CHANGES)
def test_an_ordinary_file_reads_as_a_clean_one(tmp_path, change):
    assert head(write(tmp_path / "a.CSV", *CHANGES[change](LINES))) == RECORDS


def test_a_file_without_a_header_takes_its_names_from_the_config(tmp_path):
    assert head(write(tmp_path / "a.txt", *LINES[1:]), header=LINES[0].split(",")) == RECORDS


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_packing_is_known_by_content(tmp_path, pack):
    path = write(tmp_path / "a.csv", *LINES)
    path.write_bytes(pack(path.read_bytes()))
    assert head(path) == RECORDS


def test_an_archive_gives_its_data_files_only(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("2005/a.csv", "\n".join(LINES[:2]))
        archive.writestr("2006/a.csv", "\n".join(LINES[::2]))
        for name in ("README.txt", "manual.pdf", "__MACOSX/2005/._a.csv"):
            archive.writestr(name, "not data")
    assert head(tmp_path / "a.zip") == RECORDS


def whole_form(path):
    request = request_for(CUSTOMS, source(path))
    return scanned(read_heads(request).fragments[0], request).form


def test_clean_text_is_plain(tmp_path):
    assert whole_form(write(tmp_path / "a.csv", *LINES, *FILLER, '1,2,DE,2005,1,1,"a, b"')).plain


@pytest.mark.parametrize("separator", ";|\t ¦")
def test_many_records_split_as_each_does_alone(separator):
    draw, dialect = random.Random(0), Dialect(separator)
    fragments = [*'a1= "é', '""', '"x"', f'"x{separator}""y"', separator, separator]
    records = ["".join(draw.choices(fragments, k=draw.randint(1, 6))) for _ in range(3000)]
    lists, unclosed = dialect.split_all(pa.array(records))
    assert [list(map(tidy, each)) for each in lists.to_pylist()] == list(
        map(dialect.split, records)
    )
    assert list(unclosed) == [bool(re.fullmatch(dialect.unclosed, each)) for each in records]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("size", [1, 7, 21, 22, 23, 500])
def test_the_parts_of_a_file_hold_each_line_once(tmp_path, monkeypatch, end, size):
    monkeypatch.setattr("markuplake.lake.sources.delimited._PART_BYTES", size)
    lines = [HEADER, *(f"{firm},850440,DE,2005,1,1" for firm in range(12))]
    path = tmp_path / "a.csv"
    path.write_bytes(end.join(lines).encode())
    request = request_for(CUSTOMS, source(path))
    fragment = scanned(read_heads(request).fragments[0], request)
    parts = (fragment.form.batches(fragment, part) for part in range(fragment.form.parts(fragment)))
    found = [line for part in parts for batch in part for line in batch["record"].to_pylist()]
    assert list(filter(None, (line.rstrip("\r\n") for line in found))) == lines


def test_what_lies_past_the_head_is_found(tmp_path):
    path = tmp_path / "a.csv"
    assert whole_form(write(path, LINES[0], *FILLER, '1,2,DE,2005,1,1,"a', 'b"')).plain is False
    assert (
        whole_form(write(path, LINES[0], *FILLER, LINES[1], encoding="cp1252")).encoding == "cp1252"
    )
    with pytest.raises(LimitError, match="line of over 1 MB"):
        whole_form(write(path, LINES[0], *FILLER, "x" * 1_100_000))
    path.write_bytes(gzip.compress("\n".join([LINES[0], *FILLER]).encode())[:-20])
    with pytest.raises(InputError, match="Check that the file is whole"):
        whole_form(path)
