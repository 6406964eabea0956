"""Applies a binding: a batch of records as columns under their table's names."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.inputs import FAULT, FILE, RAW, UNDECIDED, UNWANTED, position
from .binding import Binding
from .patterns import is_among, is_true, only_where
from .typed import as_double, as_text, is_numeric
from .wide import Wide

Columns = Mapping[str, pa.Array]

_UNPIVOTED_BYTES = 64 << 20  # each cell of a wide file takes a copy of its record


def bound(records: pa.RecordBatch, binding: Binding) -> Iterator[Columns]:
    """The records under their table's names: a row for each, or for each cell of a wide file."""
    if not binding.wide:
        yield _named(records, binding)
        return
    copies = records.nbytes * len(binding.wide.labels)
    step = max(1, records.num_rows * _UNPIVOTED_BYTES // max(copies, 1))
    for start in range(0, max(records.num_rows, 1), step):
        yield _unpivoted(records.slice(start, step), binding, binding.wide)


def _named(records: pa.RecordBatch, binding: Binding) -> dict[str, pa.Array]:
    columns = {name: records[position(at)] for name, at in binding.positions.items()}
    for name, value in binding.constants.items():
        columns[name] = pa.repeat(pa.scalar(value or None, pa.string()), records.num_rows)
    return columns | {name: records[name] for name in (FILE, RAW, FAULT)}


def _unpivoted(records: pa.RecordBatch, binding: Binding, wide: Wide) -> Columns:
    """From wide to long."""
    labels, count = wide.labels, records.num_rows
    label, row = np.divmod(np.arange(len(labels) * count), max(count, 1))
    # A record that cannot be split into cells is one bad row, not one for each year.
    is_split = is_true(records[FAULT].is_null()) | is_among(records[FAULT], UNWANTED, UNDECIDED)
    wanted = (label == 0) | is_split[row]
    columns = {name: values.take(row[wanted]) for name, values in _named(records, binding).items()}
    columns[wide.across] = pa.array(labels, pa.string()).take(label[wanted])
    for name, places in wide.cells.items():
        cells = {each: records[position(at)] for each, at in places.items()}
        convert = as_double if all(is_numeric(each.type) for each in cells.values()) else as_text
        stacked = [convert(cells.get(each, pa.nulls(count, pa.float64()))) for each in labels]
        columns[name] = pa.concat_arrays(stacked).filter(wanted)
        if name in wide.series:
            is_own = is_true(pc.equal(as_text(columns["series"]), wide.series[name]))
            columns[name] = only_where(is_own, columns[name])
    return columns
