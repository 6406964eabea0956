"""Grouping in NumPy: rows are known by whole-number codes, and a group is a run of sorted rows."""

from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Codes = NDArray[np.integer]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def encode(column: pa.Array | pa.ChunkedArray) -> tuple[Codes, pa.Array]:
    """Each row's place among the distinct values, and those values in order. A null comes first."""
    if not len(column):  # pyarrow 19 cannot combine no chunks of encoded large text
        return np.empty(0, np.int32), pa.array([], column.type)
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    order = pc.array_sort_indices(encoded.dictionary, null_placement="at_start").to_numpy()
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return place.take(encoded.indices.to_numpy()), encoded.dictionary.take(order)


def decoded_later(codes: Codes, values: pa.Array) -> pa.Array:
    """The reverse of `encode`. Text becomes a dictionary, which a kernel may return for it."""
    if not pa.types.is_string(values.type):
        return values.take(codes)
    missing = None
    if (
        values.null_count
    ):  # Parquet's writer takes no null in a dictionary, and `encode` has it first
        codes, values, missing = codes - 1, values[1:], codes == 0
    return pa.DictionaryArray.from_arrays(
        pa.array(codes.astype(np.int32), mask=missing), values, safe=False
    )


def is_given(names: pa.Array) -> Flags:
    return names.is_valid().to_numpy(zero_copy_only=False)


def hashes(names: pa.Array) -> NDArray[np.int64]:
    """A 64-bit key for each text, the same in every process."""
    texts = names.fill_null("").to_numpy(zero_copy_only=False)
    return pd.util.hash_array(texts, categorize=False).view(np.int64)


def mixed(keys: Codes) -> NDArray[np.int64]:
    """Keys with their bits spread evenly."""
    return pd.util.hash_array(keys.astype(np.int64), categorize=False).view(np.int64)


def combine(*codes: Codes) -> NDArray[np.int64]:
    """One code for each combination of codes from zero, in the same order."""
    key = codes[0].astype(np.int64)
    for code in codes[1:]:
        size = int(code.max(initial=0)) + 1
        if (int(key.max(initial=0)) + 1) * size >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key *= size
        key += code
    return key


def order_by(*codes: Codes) -> NDArray[np.intp]:
    """The stable permutation that sorts rows by these codes."""
    key, bits = combine(*codes), len(codes[0]).bit_length()
    largest = int(key.max(initial=0))
    if largest < 2**16:  # NumPy sorts such narrow keys by radix, in a pass for each byte
        return np.argsort(key.astype(np.min_scalar_type(largest)), kind="stable")
    if largest.bit_length() + bits > 63:
        return np.argsort(key, kind="stable")
    # Sorting values is several times quicker than `argsort`, so each carries its row's number.
    key <<= bits
    key |= np.arange(len(key))
    key.sort()
    key &= (1 << bits) - 1
    return key


class Runs:
    """The groups of adjacent rows that agree in every key."""

    def __init__(self, *keys: NDArray[np.generic]) -> None:
        first = np.zeros(len(keys[0]), dtype=bool)
        first[:1] = True
        for key in keys:
            first[1:] |= key[1:] != key[:-1]
        self._first, self.starts = first, np.flatnonzero(first)

    @cached_property
    def sizes(self) -> Ints:
        return np.append(self.starts[1:], len(self._first))[: len(self)] - self.starts

    @cached_property
    def of_row(self) -> Ints:
        steps = self._first.astype(np.int64)
        steps[:1] = 0
        return np.cumsum(steps, out=steps)

    def __len__(self) -> int:
        return len(self.starts)

    def sum(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        return np.bincount(self.of_row, values, len(self)).astype(float, copy=False)

    def mean(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        return self.sum(values) / self.sizes

    def max(self, values: NDArray) -> NDArray:
        return np.maximum.reduceat(values, self.starts)

    def min(self, values: NDArray) -> NDArray:
        return np.minimum.reduceat(values, self.starts)

    def quantile(self, values: NDArray[np.float64], level: float) -> NDArray[np.float64]:
        """Of values that rise within each run."""
        rank = level * (self.sizes - 1)
        below, above = (values[self.starts + end(rank).astype(int)] for end in (np.floor, np.ceil))
        return below + (above - below) * (rank % 1)


class Groups(Runs):
    """The same for rows in any order. Groups are in order of their codes."""

    def __init__(self, *codes: Codes) -> None:
        self._order = order_by(*codes)
        runs = Runs(*(code.take(self._order) for code in codes))
        self._edges, self.starts, self.sizes = runs.starts, self._order[runs.starts], runs.sizes
        self.of_row = np.empty_like(runs.of_row)
        self.of_row[self._order] = runs.of_row

    def max(self, values: NDArray) -> NDArray:
        return np.maximum.reduceat(values.take(self._order), self._edges)

    def min(self, values: NDArray) -> NDArray:
        return np.minimum.reduceat(values.take(self._order), self._edges)
