"""Regular expressions on Arrow arrays of text.

The patterns are in RE2's syntax, which has no look-around, and takes linear time on any input.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Classes = Mapping[str, str | tuple[str, ...]]
"""Kinds of value, each with the pattern or patterns that match all of it. The first kind counts."""

Rewrite = tuple[str, str]
r"""A pattern and its replacement, in which `\1` is the first group. Groups have one digit."""

OTHER = "other"


@lru_cache(maxsize=2**16)  # a task plans again for the same words
def matches(pattern: str, text: str) -> bool:
    """As `matching`, for one value."""
    return re.fullmatch(pattern, text, re.ASCII) is not None


def matching(pattern: str, texts: pa.Array) -> NDArray[np.bool_]:
    """Whether the pattern matches the whole of each value. It does not match a null."""
    return is_true(pc.match_substring_regex(texts, rf"\A(?:{pattern})\z"))


def is_true(flags: pa.Array) -> NDArray[np.bool_]:
    known = flags.fill_null(False) if flags.null_count else flags
    if not len(known):
        return np.zeros(0, bool)
    # Ten times as quick as Arrow's own conversion.
    bits = np.unpackbits(np.frombuffer(known.buffers()[1], np.uint8), bitorder="little")
    return bits[known.offset : known.offset + len(known)].view(bool)


def classified(classes: Classes, texts: pa.Array) -> pa.Array:
    """The kind of each value."""
    kinds, left = np.full(len(texts), len(classes)), np.arange(len(texts))
    for number, patterns in enumerate(classes.values()):
        if not len(left):
            break
        each = [patterns] if isinstance(patterns, str) else patterns
        found = np.logical_and.reduce([matching(pattern, texts) for pattern in each])
        if found.any():
            kinds[left[found]] = number
            left, texts = left[~found], texts.filter(~found)
    return pa.array([*classes, OTHER], pa.string()).take(kinds)


def rewritten(rewrites: Iterable[Rewrite], texts: pa.Array) -> pa.Array:
    for pattern, replacement in rewrites:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def per_distinct(texts: pa.Array, convert: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """The conversion of each value, computed once for equal ones. Nulls stay null."""
    encoded = texts if pa.types.is_dictionary(texts.type) else texts.dictionary_encode()
    return convert(encoded.dictionary).take(encoded.indices)


def only_where(kept: NDArray[np.bool_], values: pa.Array) -> pa.Array:
    return values if kept.all() else pc.if_else(kept, values, pa.scalar(None, values.type))


def is_among(values: pa.Array, *texts: str) -> NDArray[np.bool_]:
    if values.null_count == len(values):
        return np.zeros(len(values), bool)
    return is_true(pc.is_in(values, pa.array(texts, pa.string())))
