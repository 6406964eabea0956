"""The three tables that serve all jobs."""

from .table import Column, Table

INGEST = "ingest"
COMPLETE, FAILED = "complete", "failed"

_JOB = Column("job", "string", "The job")

RUNS = Table(
    "runs",
    "One row for each run of a job",
    (
        _JOB,
        Column("status", "string", "complete or failed; a killed or skipped job leaves no row"),
        Column("started_at", "timestamp", "When the job started"),
        Column("finished_at", "timestamp", "When it ended"),
        Column("seconds", "double", "How long it took"),
        Column("step_seconds", "map<string,double>", "How long each step took"),
        Column("package_version", "string", "The version of markuplake"),
        Column("spark_version", "string", "The version of Spark, or of its interface"),
        Column("config", "string", "The job's settings as JSON, with presets and defaults filled"),
        Column("fingerprint", "string", "A hash of the job's inputs, settings and code"),
        Column("input_fingerprints", "map<string,string>", "For ingest, a hash of each source"),
        Column("tables_read", "map<string,bigint>", "The Delta version of each table read"),
        Column("tables_written", "map<string,bigint>", "The Delta version of each table written"),
        Column("error", "string", "Why the run failed"),
        Column("engine", "string", "embedded or spark, then its version; null in older rows"),
    ),
    keys=("run_id", "job"),
)

SAMPLE_FLOW = Table(
    "sample_flow",
    "Rows, firms and value before and after each cleaning step",
    (
        _JOB,
        Column("table_name", "string", "The table that the step works on"),
        Column("step_number", "int", "The step's place in the job"),
        Column("step", "string", "The rule"),
        Column("rows_before", "bigint", "Rows before the step"),
        Column("rows_after", "bigint", "Rows after it"),
        Column("firms_before", "bigint", "Distinct firms before, where the table has firms"),
        Column("firms_after", "bigint", "Distinct firms after"),
        Column("value_before", "double", "Total value before, where the table has a value"),
        Column("value_after", "double", "Total value after"),
        Column("note", "string", "What else the step found, or why it was skipped"),
    ),
    keys=("job", "step_number"),
)

REJECTED_ROWS = Table(
    "rejected_rows",
    "Input records that could not be read as their table declares",
    (
        Column("table_name", "string", "The input table"),
        Column("source_file", "string", "The file or table that held the record"),
        Column("raw_record", "string", "The record: its text from a text file, otherwise JSON"),
        Column("reason", "string", "What is wrong with it"),
    ),
)
