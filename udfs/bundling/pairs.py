"""Counts the product codes sold on the same occasion, without listing every pair of lines."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from ...schemas.jobs.bundling import PAIRS
from ..shared.grouping import encode

PAIR_COUNTS = [PAIRS.column(name) for name in ("product", "other_product", "n_together")]
_PAIRS_AT_ONCE = 4_000_000
"""Bounds memory, since an occasion with k codes has k² pairs."""


def count_pairs(lines: pa.Table) -> Iterator[pa.RecordBatch]:
    """Partial `PAIR_COUNTS` from the lines of whole occasions: an `occasion` key, and `product`.

    A code is also paired with itself, which counts its occasions.
    """
    # With the codes in order, the upper triangle has each pair the same way round in any block.
    code, names = encode(lines["product"])
    occasion = pd.factorize(lines["occasion"].to_numpy())[0]
    sold = sparse.csr_array((np.ones(len(code), dtype=np.int64), (occasion, code))).sign()
    sizes = np.diff(sold.indptr).astype(np.int64)
    starts = np.flatnonzero(np.diff((sizes**2).cumsum() // _PAIRS_AT_ONCE, prepend=-1))
    for start, stop in zip(starts, np.append(starts, len(sizes))[1:], strict=True):
        # For X, occasions by codes, X'X counts the occasions that hold both codes.
        together = sparse.triu(sold[start:stop].T @ sold[start:stop], format="coo")
        yield pa.RecordBatch.from_pydict(
            {
                "product": names.take(together.row),
                "other_product": names.take(together.col),
                "n_together": together.data,
            }
        )
