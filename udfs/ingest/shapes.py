"""Text with its digits made alike wherever the classes of `notation` cannot tell them apart.

A column has far fewer shapes than values, and the patterns are tried on one value of each.
"""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_ZERO = np.uint8(ord("0"))


def number_shapes(texts: pa.Array) -> pa.Array:
    """Every digit as 1, but for a 0 that is the first of its digits."""
    data = _bytes(texts)
    if not len(data):
        return texts
    digit = data - _ZERO  # which wraps round for lower bytes
    is_digit, is_leading_zero = digit < 10, digit == 0
    is_leading_zero[1:] &= ~is_digit[:-1]
    starts = np.frombuffer(texts.buffers()[1], np.int32, len(texts), 4 * texts.offset)
    starts = starts[starts < len(data)]
    is_leading_zero[starts] = digit[starts] == 0
    return _with_bytes(texts, data - (digit - np.uint8(1)) * is_digit - is_leading_zero)


def code_shapes(texts: pa.Array) -> pa.Array:
    """Every digit above 2 as 2."""
    data = _bytes(texts)
    excess = data - (_ZERO + np.uint8(2))
    return _with_bytes(texts, data - excess * (excess < 8))


def _bytes(texts: pa.Array) -> NDArray[np.uint8]:
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8)


def _with_bytes(texts: pa.Array, data: NDArray[np.uint8]) -> pa.Array:
    buffers = [*texts.buffers()[:2], pa.py_buffer(data)]
    return pa.Array.from_buffers(texts.type, len(texts), buffers, offset=texts.offset)
