"""Trade records as another tool writes them: drawn and saved by DuckDB."""

import duckdb

from .customs_data import COUNTRIES

_UNIFORM = "CREATE MACRO u(i, k) AS (hash(hash(i) // 7 + k * 7919) % 1000003 + 0.5) / 1000003"
_COUNTRY = f"{[code for code in COUNTRIES if code != 'NA']}[1 + floor(150 * u(i, 3) ^ 3)::int]"


def declarations(path, rows):
    """A CSV file with leading zeros, quoted text, a unique id and empty cells: 81 bytes a row."""
    goods = ["Parts, other", "Cotton shirts", 'Pipes 3/4", steel', "Machines", "Frozen fish"]
    query = f"""
        SELECT 'F' || lpad((200000 * u(i, 1) ^ 3)::int::text, 7, '0') AS firm_id,
            lpad((1010000 + p * 19000)::text, 8, '0') AS product, {_COUNTRY} AS country,
            2000 + 15 * i // {rows} AS year, 1 + floor(12 * u(i, 4))::int AS month,
            round(exp(4 + 8 * u(i, 5)), 2) AS value,
            CASE WHEN u(i, 6) > 0.03 THEN round(exp(8 * u(i, 7)), 1) END AS quantity,
            ['kg', 'units', 'm2', 'litres'][1 + p % 4] AS unit,
            CASE WHEN u(i, 8) < 0.6 THEN 'export' ELSE 'import' END AS flow,
            CASE WHEN u(i, 9) > 0.1 THEN {goods}[1 + p % 5] || ' ' || p END AS description,
            'D' || (100000000 + i) AS declaration
        FROM (SELECT i, floor(5000 * u(i, 2) ^ 2)::int AS p FROM range({rows}) t(i))"""
    _save(query, path)


def sales(path, rows):
    """A Parquet file with a firm for every 20 rows and 5,000 products, both of skewed sizes."""
    query = f"""
        SELECT 'F' || lpad(f::text, 7, '0') AS firm_id,
            lpad((1010000 + p * 190)::text, 8, '0') AS product, {_COUNTRY} AS country,
            2000 + 15 * i // {rows} AS year, exp(3 * u(i, 7) + u(f, 11) + u(p, 12)) AS quantity,
            u(i, 8) + u(p, 12) AS distance,
            quantity ^ 0.7 * exp(u(f, 11) + u(p, 12) + u(i, 5) - 0.2 * distance) AS value
        FROM (
            SELECT i, floor({rows // 20} * u(i, 1) ^ 2)::int AS f,
                floor(5000 * u(i, 2) ^ 2)::int AS p
            FROM range({rows}) t(i))"""
    _save(query, path)


def _save(query, path):
    with duckdb.connect() as database:
        database.execute(_UNIFORM)
        database.execute(f"COPY ({query}) TO $path", {"path": str(path)})
