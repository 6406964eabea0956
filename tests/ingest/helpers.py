from markuplake.jobs.ingest import check_sources, ingest
from markuplake.jobs.ingest.inspection import inspect
from markuplake.schemas.source import Source

HEADER = "firm_id,product,country,year,value,quantity"


def write(path, *lines, encoding="utf-8", end="\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    return path


def source(path, **keys):
    paths = list(map(str, path)) if isinstance(path, list) else str(path)
    return Source(path=paths, **keys)


def run(context, limit=0.0, needs=None, **sources):
    return ingest(sources, context, max_rejected_share=limit, needs=needs or {})


def rows(frame, *names):
    found = [tuple(row[name] for name in names or frame.columns) for row in frame.collect()]
    return sorted(found, key=repr)


def steps(result, table):
    """The rows that each step took out, after checking that the steps follow on."""
    lines = [line for line in result.sample_flow.collect() if line.table_name == table]
    assert [line.rows_before for line in lines[1:]] == [line.rows_after for line in lines[:-1]]
    return {
        "read": lines[0].rows_before,
        **{line.step: line.rows_before - line.rows_after for line in lines[1:]},
    }


def problem(path, table="customs", needs=(), **keys):
    (only,) = check_sources({table: source(path, **keys)}, {table: needs})
    return only


def head(path, table="customs", **keys):
    """A file's first records under the table's names, as text, without Spark."""
    inputs, _, errors = inspect({table: source(path, **keys)}, {}, None)
    assert not errors
    return [record for group in inputs[table].groups for record in group.records()]
