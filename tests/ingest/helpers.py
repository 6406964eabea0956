import pyarrow as pa

from markuplake.jobs.ingest import check_sources, ingest
from markuplake.jobs.ingest.inspection import inspect
from markuplake.lake.sources.fragments import Shape
from markuplake.schemas.source import Source
from markuplake.udfs.ingest.naming import bound
from markuplake.udfs.ingest.parser import RULE, parse
from markuplake.udfs.ingest.plan import decide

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


def parsed(path, table, names, **keys):
    """These columns of every row, in the files' order, from the kernels alone."""
    inputs, conventions, errors = inspect({table: source(path, **keys)}, {}, None)
    assert not errors
    found = []
    for group in inputs[table].groups:
        setting, shape = inputs[table].setting(group, conventions), Shape.of(group.fragments)
        plan = decide(group.head, setting)
        for each in group.fragments:
            for stored in each.form.batches(each, 0):
                batch = stored.append_column("file", pa.repeat(each.name, len(stored)))
                (columns,) = bound(shape.columns(batch), group.binding)
                values = parse(columns, group.binding, plan, setting, plan.extras)
                wanted = (values[RULE if name == "rule" else name] for name in names.split())
                found += zip(*(column.to_pylist() for column in wanted), strict=True)
    return found
