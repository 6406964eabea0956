"""The grammar of delimited text."""

import re
import string
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.inputs import BLANKS, tidy
from . import limits

_INSIDE_QUOTES = '[^"]*+(?:""[^"]*+)*+'


@dataclass(frozen=True)
class Dialect:
    separator: str
    width: int = 0
    """The fields in a record, counting any empty ones after a trailing separator."""
    named: int = 0
    """The fields up to the last that has a name."""

    @property
    def mark(self) -> str:
        """The separator within a pattern."""
        return "\\" * (self.separator in string.punctuation) + self.separator

    @property
    def field(self) -> str:
        """A field and the separator after it. The group is its text, less any quotes around it."""
        quoted = f'(?<="){_INSIDE_QUOTES}(?="{self._pad}{self.mark})'
        text = f'({quoted}|(?<!")[^{self.mark}]*+)'
        return f'(?:{self._pad}=?")?{text}(?:"{self._pad})?{self.mark}'

    @property
    def unclosed(self) -> str:
        """A whole record that ends inside quotes."""
        closed = f'{self._pad}"{_INSIDE_QUOTES}"[^{self.mark}]*+|(?!{self._pad}")[^{self.mark}]*+'
        return f'(?:(?:{closed}){self.mark})*+{self._pad}"{_INSIDE_QUOTES}'

    @property
    def blanks(self) -> str:
        """The characters of a line that holds no value."""
        return f'{BLANKS}"\x1a{self.separator}'

    def split(self, record: str) -> list[str]:
        if '"' in record:
            fields = self._field.findall(record + self.separator)
            return [tidy(field.replace('""', '"')) for field in fields]
        return list(map(tidy, record.split(self.separator)))

    def split_all(self, records: pa.Array) -> tuple[pa.ListArray, np.ndarray]:
        """The fields that `split` finds, untrimmed, and whether each record ends inside quotes."""
        unclosed = np.zeros(len(records), bool)
        if not pc.match_substring(records, '"').true_count:
            return pc.split_pattern(records, self.separator), unclosed
        field = f'"(?:[^"]|"")*"|[^"{self.mark}]*'
        is_usual = pc.match_substring_regex(records, rf"\A(?:{field})(?:{self.mark}(?:{field}))*\z")
        usual = is_usual.to_numpy(zero_copy_only=False) & self.separator.isascii()
        others = records.filter(~usual).to_pylist()
        unclosed[~usual] = [re.fullmatch(self.unclosed, record) is not None for record in others]
        lists = [
            self._split_usual(records.filter(usual)),
            pa.array(list(map(self.split, others)), pa.list_(pa.string())),
        ]
        places = np.argsort(np.argsort(~usual, kind="stable"))
        return pa.concat_arrays(lists).take(places) if others else lists[0], unclosed

    def _split_usual(self, records: pa.Array) -> pa.ListArray:
        """For records quoted as RFC 4180 says, in which quotes alternately open and close."""
        if not len(records):
            return pa.array([], pa.list_(pa.string()))
        validity, offsets, stored = records.buffers()
        end = np.frombuffer(offsets, np.int32, len(records) + 1)[-1]
        data = np.frombuffer(stored, np.uint8, end).copy()
        quoted = np.logical_xor.accumulate(data == ord('"'))
        data[(data == ord(self.separator)) & ~quoted] = 0xFF  # which no UTF-8 holds
        buffers = [validity, offsets, pa.py_buffer(data)]
        lists = pc.split_pattern(pa.Array.from_buffers(pa.binary(), len(records), buffers), b"\xff")
        fields = lists.values
        inner = pc.replace_substring(pc.binary_slice(fields, 1, -1), b'""', b'"')
        fields = pc.if_else(pc.starts_with(fields, b'"'), inner, fields)
        return pa.ListArray.from_arrays(lists.offsets, fields.cast(pa.string()))

    def fits(self, fields: list[str]) -> bool:
        return self.named <= len(fields) <= self.width and not any(fields[self.named :])

    def is_unclosed(self, record: str) -> bool:
        return record.count('"') % 2 == 1 and re.fullmatch(self.unclosed, record) is not None

    def records(self, lines: Iterable[str]) -> Iterator[str]:
        """The lines, with those that one quoted field spans joined."""
        source = iter(lines)
        ahead: deque[str] = deque()
        while (line := ahead.popleft() if ahead else next(source, None)) is not None:
            if '"' in line and self.is_unclosed(line):
                line = self._joined(line, ahead, source)
            yield line

    def _joined(self, first: str, ahead: deque[str], source: Iterator[str]) -> str:
        """The record that a line starts, or the line alone if its quote is a stray one."""
        record = first
        for taken in range(limits.RECORD_LINES):
            if taken == len(ahead):
                if (line := next(source, None)) is None:
                    break
                ahead.append(line)
            record += "\n" + ahead[taken]
            if len(record) > limits.RECORD_BYTES:
                break
            if '"' in ahead[taken] and not re.fullmatch(self.unclosed, record):
                paired = record.count('"') % 2 == 0
                if not paired or (self.width and not self.fits(self.split(record))):
                    break
                for _ in range(taken + 1):
                    ahead.popleft()
                return record
        return first

    @property
    def _pad(self) -> str:
        return "" if self.separator == " " else " *+"

    @cached_property
    def _field(self) -> re.Pattern[str]:
        return re.compile(self.field)
