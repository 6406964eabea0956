"""A CSV file into a Delta table by pyarrow and delta-rs, with no checks: ingest.py FILE FOLDER."""

import json
import sys

import pyarrow as pa
import pyarrow.compute as pc
from deltalake import write_deltalake
from pyarrow import csv

path, folder = sys.argv[1:]
codes = dict.fromkeys(("firm_id", "product"), pa.string())  # or they would lose their zeros
rows = csv.read_csv(path, convert_options=csv.ConvertOptions(column_types=codes))
write_deltalake(folder, rows, mode="overwrite")
totals = {name: pc.sum(rows[name]).as_py() for name in ("value", "quantity")}
print(json.dumps({"rows": rows.num_rows, **totals}))
