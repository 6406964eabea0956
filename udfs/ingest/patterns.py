"""Regular expressions on Arrow arrays of text.

The patterns are in RE2's syntax, which has no look-around, and takes linear time on any input.
"""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Classes = Mapping[str, str | tuple[str, ...]]
"""Kinds of value, each with the pattern or patterns that match all of it. The first kind counts."""

Rewrite = tuple[str, str]
r"""A pattern and its replacement, in which `\1` is the first group. Groups have one digit."""

OTHER = "other"


def matches(pattern: str, text: str) -> bool:
    """As `matching`, for one value."""
    return re.fullmatch(pattern, text, re.ASCII) is not None


def matching(pattern: str, texts: pa.Array) -> NDArray[np.bool_]:
    """Whether the pattern matches the whole of each value. It does not match a null."""
    return is_true(pc.match_substring_regex(texts, rf"\A(?:{pattern})\z"))


def is_true(flags: pa.Array) -> NDArray[np.bool_]:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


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
    encoded = texts.dictionary_encode()
    return convert(encoded.dictionary).take(encoded.indices)
