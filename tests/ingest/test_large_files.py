"""The quick ways with large files give what the plain ways do."""

import random
from collections import Counter
from functools import partial

import pandas as pd
import pyarrow as pa
import pytest

from markuplake.jobs.ingest import inspection, reading
from markuplake.lake.sources import delimited, sniffing
from markuplake.lake.sources.delimited import Dialect
from markuplake.lake.sources.files import File
from markuplake.lake.sources.lines import as_lines, closes_its_quotes, tidied, usual_fields
from markuplake.schemas.inputs import tidy
from markuplake.udfs.ingest.one_pass import Guess
from markuplake.udfs.ingest.patterns import classified
from markuplake.udfs.ingest.profile import CLASSES, Probe, tallies
from tests.lakes import assert_same_rows

from .helpers import HEADER, rows, run, source, steps, write


def texts(pieces, count, most=5, seed=0):
    rng = random.Random(seed)
    return ["".join(rng.choices(pieces, k=rng.randint(0, most))) for _ in range(count)]


def test_arrow_splits_only_what_it_splits_as_we_do():
    dialect, taken = Dialect(",", 2, 2), Counter()
    pieces = ["a", "é", ",", ",", '"', '""', '"a,b"', " ", "\u00a0", "="]
    for at, record in enumerate(filter(None, texts(pieces, 600))):
        # The first line moves the second across the edge of a word of bits.
        lines = ["x" * (52 + at % 12) + ",y", record]
        block = ["\n", "\r\n", "\r"][at % 3].join(lines).encode() + b"\n" * (at % 2)
        assert closes_its_quotes(block) == (record.count('"') % 2 == 0)
        columns = usual_fields(as_lines(block), ",", 2)
        taken[columns is not None, '"' in record] += 1
        if columns:
            assert not dialect.is_unclosed(record)
            assert [tidied(each)[1].as_py() or "" for each in columns] == dialect.split(record)
    assert min(taken[True, True], taken[True, False], taken[False, True]) > 10


def test_text_is_tidied_as_each_value_is_alone():
    for value in texts(["a", "à", " ", "\t", "\0", "\u00a0", "\u3000", "\ufeff", "\u200b"], 300, 3):
        column = pa.array([" x", "b", value, None, "c"]).slice(1)
        assert tidied(column).to_pylist() == ["b", tidy(value) or None, None, "c"]


@pytest.mark.parametrize("kind", ["number", "code"])
def test_values_that_are_counted_together_are_of_one_class(kind):
    values = texts([*"0129.,-E+", "000", "123", "BE ", "$"], 8_000, 6)
    values += [f"{first}123.456.749" for first in "0129"]
    column = pa.array([value for value in values if value])
    kinds = classified(CLASSES[kind], column).to_pylist()
    ((_, tally),) = tallies({"x": column}, [Probe("x", kind)])
    assert +Counter(tally.counts) == Counter(kinds)
    assert all(text == column[kinds.index(each)].as_py() for each, text in tally.examples.items())


@pytest.mark.parametrize(
    ("line", "is_plain"),
    [
        ('"é, b"'.encode(), True),
        (b'"a\nb"', False),
        ("e\u0301".encode(), False),
        ("é".encode("cp1252"), False),
        (b"x" * 200, False),
    ],
)
def test_a_part_is_plain_only_if_the_file_could_be(tmp_path, monkeypatch, line, is_plain):
    monkeypatch.setattr(sniffing, "RECORD_BYTES", 200)
    (path := tmp_path / "a.csv").write_bytes(b"a,b\n" * 30 + line + b"\na,b\n")
    assert sniffing.is_plain_part(File(str(path)), 0) is is_plain


# Sorted by year, so that every part has words that the first lacks.
ROWS = [
    f'f{n % 7},850440,{"DE" if n < 300 else "France"},{2000 + n // 50},{n}.5,,{n},"a, {n}"'
    for n in range(400)
]
TOTAL = f",850440,DE,2007,{sum(n + 0.5 for n in range(400))},,,"
ENDINGS = {
    "bad rows": (["f1,850440,DE,20x5,1,1,1,a", "f1,850440,DE", "Source: customs"], True),
    "a total": ([TOTAL], True),
    "a decimal": (["f1,850440,DE,2007,1,1,1.5,a"], False),
    "a missing id": (["NULL,850440,DE,2007,1,1,1,a"], False),
}


def test_large_files_that_differ_have_their_rejected_rows(context, tmp_path, monkeypatch):
    monkeypatch.setattr(inspection, "SMALL_BYTES", 0)
    write(tmp_path / "a.csv", HEADER, "1,850440,DE,2005,1,1", "1,850440,DE,2005,x,1")
    write(tmp_path / "b.csv", f"{HEADER},unit", "2,850440,DE,2005,1,1,kg")
    result = run(context, 0.5, customs=source(tmp_path))
    assert rows(result.rejected_rows, "reason") == [("value is not a number: 'x'",)]
    assert rows(result.tables["customs"], "firm_id", "unit") == [("1", None), ("2", "kg")]


@pytest.mark.parametrize("ending", [*ENDINGS, "parquet"])
def test_one_pass_gives_what_two_do(context, tmp_path, monkeypatch, ending):
    """Whether or not the last rows spoil the guess that was made from the first."""
    more, holds = ENDINGS.get(ending, ([], True))
    odd = "note" if holds else "a.`note"
    path = write(tmp_path / "a.csv", f"{HEADER},number,{odd}", *ROWS, *more, end="\r\n")
    if ending == "parquet":
        pd.read_csv(path).to_parquet(path := tmp_path / "a.parquet", row_group_size=150)
    monkeypatch.setattr(delimited, "_PART_BYTES", 6000)
    monkeypatch.setattr(inspection, "Request", partial(inspection.Request, head_bytes=6000))
    twice = run(context, 0.1, customs=source(path))

    held, check = [], Guess.held
    monkeypatch.setattr(inspection, "SMALL_BYTES", 0)
    monkeypatch.setattr(reading.Guess, "held", lambda *a: held.append(check(*a)) or held[-1])
    once = run(context, 0.1, customs=source(path))
    assert held == [holds]
    assert steps(once, "customs")["read"] == len(ROWS) + len(more)
    assert once.tables["customs"].dtypes == twice.tables["customs"].dtypes
    names = [f"c{at}" for at, _ in enumerate(once.tables["customs"].columns)]
    assert_same_rows(once.tables["customs"].toDF(*names), twice.tables["customs"].toDF(*names))
    assert_same_rows(once.sample_flow, twice.sample_flow)
    assert_same_rows(once.rejected_rows, twice.rejected_rows)
