"""Users' SQL only reads."""

import pytest

from markuplake.schemas.errors import ConfigError
from markuplake.schemas.sql import columns_in
from tests.platform.projects import versions

WRITES = [
    "DELETE FROM runs",
    "WITH t AS (SELECT 1) UPDATE runs r SET job = 'x'",
    "WITH t AS (SELECT 1) UPDATE delta.`{lake}/runs` r SET job = 'x'",
    "WITH t AS (SELECT 1 AS `it's`) INSERT INTO runs SELECT * FROM runs -- '",
    "WITH t AS (SELECT 1) DELETE/**/FROM runs",
    "FROM runs INSERT INTO delta.`{lake}/runs` SELECT *",
    "WITH t AS (SELECT 1) INSERT OVERWRITE DIRECTORY '{lake}/new' USING csv SELECT 1",
    "/* /* */ SELECT */ DELETE FROM runs",
    "SELECT 1; DELETE FROM runs",
    "EXPLAIN ANALYZE INSERT INTO runs SELECT * FROM runs",
    "DESCRIBE CREATE TABLE t USING delta LOCATION '{lake}/new' AS SELECT 1 AS a",
    "SHOW COLUMNS IN CREATE TABLE t USING delta LOCATION '{lake}/new' AS SELECT 1 AS a",
    "VACUUM runs",
    "SELECT TRANSFORM(1) USING 'touch {lake}/new'",
    "SELECT `Reflect`('java.lang.System', 'setProperty', 'a', 'b')",
    "SELECT IDENTIFIER('java' || '_method')('java.lang.System', 'setProperty', 'a', 'b')",
]
READS = {
    "SELECT 'update runs set a = 1; insert' AS `delete from`;": "update runs set a = 1; insert",
    "/* insert into */ WITH `update` AS (SELECT 'reflect(') SELECT * FROM `update` --": "reflect(",
    "SELECT count(*) > 0 AS `it's` FROM runs a JOIN runs b USING (job)": True,
    "(SELECT 1 AS a) ORDER BY a": 1,
}


@pytest.mark.both
def test_no_statement_writes(released, cli, spark):
    before = versions(released), set(released.rglob("*"))
    for statement in WRITES:
        done = cli("sql", "--lake", released, statement.format(lake=released))
        assert (done.code, "unexpectedly" in done.err) == (1, False), statement
    assert (versions(released), set(released.rglob("*"))) == before


@pytest.mark.both
def test_harmless_words_pass(released, sql):
    for statement, value in READS.items():
        assert [list(row.values()) for row in sql(released, statement)] == [[value]]


def test_an_expression_names_its_columns():
    found = columns_in("`net kg` * price > 0 AND note != 'select sum(x)' AND price < 9", "where")
    assert sorted(found) == ["net kg", "note", "price"]


@pytest.mark.parametrize(
    "expression",
    [
        "x IN (SELECT a FROM csv.`/data/other.csv`)",
        "x > avg(x)",
        "x > lag(x) OVER (ORDER BY y)",
        "java_method('java.lang.System', 'getenv', 'HOME') = ''",
        "rand() < 0.5",
        "x = 1; DROP TABLE runs",
        "x = 'open",
        "",
    ],
)
def test_an_expression_reads_only_its_own_row(expression):
    with pytest.raises(ConfigError, match=r"^inputs\.customs\.where "):
        columns_in(expression, "inputs.customs.where")
