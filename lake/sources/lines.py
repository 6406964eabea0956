"""Lines of text as Arrow arrays, and the quick way to split those that are written as usual.

Nothing here copies or visits a line by itself: the tests run on whole buffers.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from ...schemas.inputs import BLANKS, LINE_END, NO_BREAK_SPACE

Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
Bits = NDArray[np.uint64]
"""A flag for each byte: sixty-four a word, the first in the lowest bit."""

_NO_BYTES = pa.scalar(0, pa.int32())
_QUOTE, _FEED, _RETURN = b'"\n\r'
_BLOCK_BYTES = 2 << 20  # more than a line may have
_CACHED_BYTES = 1 << 17  # which the processor keeps at hand from one test to the next


def as_lines(block: bytes | memoryview) -> pa.Array:
    """The lines of UTF-8 text, each with its `LINE_END`."""
    data = np.frombuffer(block, np.uint8)
    starts = range(0, len(data) + 1, _CACHED_BYTES)
    ends = np.concatenate(
        [at + np.flatnonzero(data[at : at + _CACHED_BYTES] <= _RETURN) for at in starts]
    )
    found, following = data[ends], data.take(ends + 1, mode="clip")
    ends = ends[(found == _FEED) | ((found == _RETURN) & (following != _FEED))] + 1
    edges = np.concatenate([[0], ends[ends < len(data)], [len(data)]], dtype=np.int32)
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(block)]
    lines = pa.Array.from_buffers(pa.string(), len(edges) - 1, buffers)
    lines.validate(full=bool(data.max(initial=0) > 127))
    return lines


def are_rows(lines: pa.Array, titles: Sequence[str], blanks: str) -> Flags:
    """Whether each line is none of the titles, and has other characters than the blanks."""
    data, edges = _buffers(lines)
    sizes = np.diff(edges)
    doubtful = sizes == 0
    if len(data):
        # Only a line that starts like a title and is as long, or that has blanks at its start and
        # in its middle, needs a look.
        stored, is_blank = [title.encode() for title in titles], _among(blanks.encode())
        lengths = [len(title) + end for title in stored for end in range(len(LINE_END) + 1)]
        first, middle = (data.take(edges[:-1] + at, mode="clip") for at in (0, sizes // 2))
        doubtful |= _among(b"".join(t[:1] for t in stored)).take(first) & np.isin(sizes, lengths)
        doubtful |= is_blank.take(first) & is_blank.take(middle)
    some = pc.ascii_rtrim(lines.take(np.flatnonzero(doubtful)), LINE_END)
    is_title = pc.is_in(some, pa.array(titles, pa.string()))
    is_other = pc.or_(is_title, pc.equal(pc.utf8_ltrim(some, blanks), ""))
    doubtful[doubtful] = is_other.to_numpy(zero_copy_only=False)
    return ~doubtful


def usual_fields(lines: pa.Array, separator: str, width: int) -> list[pa.Array] | None:
    """The columns, if every line has `width` fields and is quoted as RFC 4180 says."""
    if not (len(lines) and width and separator.isascii()):
        return None
    data, edges = _buffers(lines)
    if not _among(LINE_END.encode()).take(data.take(edges[1:-1] - 1)).all():
        data, _ = _buffers(pc.binary_join_element_wise(lines, "\n", ""))
    if not _is_quoted_as_usual(data, ord(separator)):
        return None
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [each.combine_chunks() for each in table] if len(table) == len(lines) else None


def closes_its_quotes(block: bytes | memoryview) -> bool:
    """Whether every line has an even number of quotes."""
    quotes, feeds, returns = _places(np.frombuffer(block, np.uint8), _QUOTE, _FEED, _RETURN)
    return not (quotes.any() and _holds_a_line_end(_inside(quotes), feeds | returns))


def foreign_bytes(block: bytes | memoryview) -> bytes:
    """The bytes outside ASCII, each run after the byte before it, which an accent may belong to."""
    data = np.frombuffer(block, np.uint8)
    if data.max(initial=0) < 128:
        return b""
    wanted = data > 127
    wanted[:-1] |= wanted[1:]
    return data[wanted].tobytes()


def tidied(texts: pa.Array) -> pa.Array:
    """As `tidy`, with null for what is then empty."""
    data, edges = _buffers(texts)
    is_ascii = data.max(initial=0) < 128
    if len(data) and (not is_ascii or data.min() <= ord(" ")):
        ends = np.concatenate([edges[:-1], edges[1:] - 1])
        if _among(BLANKS.encode()).take(data.take(ends, mode="clip")).any():
            texts = (pc.ascii_trim if is_ascii else pc.utf8_trim)(texts, BLANKS)
        if not is_ascii and (data == NO_BREAK_SPACE.encode()[0]).any():
            texts = pc.replace_substring(texts, NO_BREAK_SPACE, " ")
    is_empty = pc.equal(pc.binary_length(texts), _NO_BYTES)
    return pc.if_else(is_empty, None, texts) if is_empty.true_count else texts


def _is_quoted_as_usual(data: Bytes, separator: int) -> bool:
    """Whether quotes open only after a separator, close only before one, and hold no line end.

    A doubled quote closes and opens, so a quote counts as a separator here.
    """
    quotes, feeds, returns, separators = _places(data, _QUOTE, _FEED, _RETURN, separator)
    if not quotes.any():
        return True
    inside, marks = _inside(quotes), quotes | feeds | returns | separators
    one, last = np.uint64(1), np.uint64(63)
    after_mark = marks << one | np.concatenate([[one], marks[:-1] >> last])
    before_mark = marks >> one | np.concatenate([marks[1:] << last, [np.uint64(0)]])
    before_mark[(len(data) - 1) // 64] |= one << np.uint64((len(data) - 1) % 64)
    strays = quotes & ~(inside & after_mark | ~inside & before_mark)
    return not (strays.any() or _holds_a_line_end(inside, feeds | returns))


def _holds_a_line_end(inside: Bits, ends: Bits) -> bool:
    return bool((inside & ends).any() or inside[-1] >> np.uint64(63))


def _inside(quotes: Bits) -> Bits:
    """The bits from each opening quote to just before its closing one: a running exclusive or."""
    inside = quotes.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        inside ^= inside << np.uint64(shift)
    inside[1:] ^= -np.bitwise_xor.accumulate(inside[:-1] >> np.uint64(63))
    return inside


def _places(data: Bytes, *wanted: int) -> Bits:
    """A row for each of the wanted bytes."""
    packed = np.zeros((len(wanted), -(-len(data) // 64) * 8), np.uint8)
    for at in range(0, len(data), _CACHED_BYTES):
        for row, byte in zip(packed, wanted, strict=True):
            bits = np.packbits(data[at : at + _CACHED_BYTES] == byte, bitorder="little")
            row[at // 8 : at // 8 + len(bits)] = bits
    return packed.view("<u8")


def _among(wanted: bytes) -> Flags:
    """For each of the 256 bytes."""
    return np.bincount(np.frombuffer(wanted, np.uint8), minlength=256) > 0


def _buffers(texts: pa.Array) -> tuple[Bytes, NDArray[np.int32]]:
    """The bytes of all the values, and where each starts and the last ends."""
    _, offsets, stored = texts.buffers()
    if not (len(texts) and stored):
        return np.zeros(0, np.uint8), np.zeros(len(texts) + 1, np.int32)
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    return np.frombuffer(stored, np.uint8)[edges[0] : edges[-1]], edges - edges[0]
