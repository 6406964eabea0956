"""The markup elasticity alone, in DuckDB. Usage: CUSTOMS_FOLDER RATES_FILE."""

import json
import sys

import duckdb

QUERY = """
    WITH yearly AS (
        SELECT firm_id, product, country, sum(hash(country)) OVER year AS pattern,
            y - avg(y) OVER year AS y, x - avg(x) OVER year AS x
        FROM (SELECT *, ln(value / quantity) AS y, ln(rate) AS x
            FROM read_parquet($customs) c JOIN read_parquet($rates) r USING (country, year))
        WINDOW year AS (PARTITION BY firm_id, product, year)
    ), demeaned AS MATERIALIZED (
        SELECT y - avg(y) OVER cell AS y, x - avg(x) OVER cell AS x FROM yearly
        WINDOW cell AS (PARTITION BY firm_id, product, country, pattern)
    ), fit AS (SELECT sum(x * y) / sum(x * x) AS slope, sum(x * x) AS squares FROM demeaned)
    SELECT slope, sqrt(sum((x * (y - slope * x)) ^ 2)) / squares
    FROM demeaned, fit GROUP BY slope, squares"""

duckdb.execute("SET enable_progress_bar = false")
files = {"customs": f"{sys.argv[1]}/*.parquet", "rates": sys.argv[2]}
print(json.dumps({"tpsfe": duckdb.execute(QUERY, files).fetchone()[0]}))
