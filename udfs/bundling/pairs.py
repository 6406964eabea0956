"""Counts the product codes sold on the same occasion, without listing every pair of lines."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from scipy import sparse

from ...schemas.jobs.bundling import PAIRS

PAIR_COUNTS = [PAIRS.column(name) for name in ("product", "other_product", "n_together")]
_PAIRS_AT_ONCE = 4_000_000
"""Bounds memory, since an occasion with k codes has k² pairs."""


def count_pairs(occasions: pa.Table) -> Iterator[pa.RecordBatch]:
    """Partial `PAIR_COUNTS` from the column `codes`, which lists each occasion's distinct codes.

    A code is also paired with itself, which counts its occasions.
    """
    for batch in occasions.to_batches():
        sizes = batch["codes"].value_lengths().to_numpy().astype(np.int64)
        encoded = batch["codes"].flatten().dictionary_encode()
        # With the codes in order, the upper triangle has each pair the same way round in any batch.
        names, position = np.unique(encoded.dictionary.to_pylist(), return_inverse=True)
        columns = position[encoded.indices.to_numpy()]
        sold = sparse.csr_array(
            (np.ones(len(columns), dtype=np.int64), columns, np.append(0, sizes.cumsum())),
            shape=(len(sizes), len(names)),
        )
        codes = pa.array(names, pa.string())
        starts = np.flatnonzero(np.diff((sizes**2).cumsum() // _PAIRS_AT_ONCE, prepend=-1))
        for start, stop in zip(starts, np.append(starts, len(sizes))[1:], strict=True):
            # For X, occasions by codes, X'X counts the occasions that hold both codes.
            together = sparse.triu(sold[start:stop].T @ sold[start:stop], format="coo")
            yield pa.RecordBatch.from_pydict(
                {
                    "product": codes.take(together.row),
                    "other_product": codes.take(together.col),
                    "n_together": together.data,
                }
            )
