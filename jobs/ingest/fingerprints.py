"""Tells whether an input has changed since it was last read."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict

from pyspark.sql import SparkSession

from ...lake.sources.discovery import source_version
from ...schemas.inputs import INPUT_TABLES
from ...schemas.source import Source
from .inspection import NO_NEEDS, Needs, inspect


def source_fingerprints(
    sources: Mapping[str, Source], spark: SparkSession | None, needs: Needs = NO_NEEDS
) -> dict[str, str | None]:
    """For each table, a hash of all that its content depends on; None if that cannot be known.

    `needs` matter because an extra column that a job asks for takes its letter case from that.
    """
    inputs, conventions, _ = inspect(sources, needs, spark)
    own: dict[str, object] = {}
    for name, found in inputs.items():
        version = source_version(found.source, spark)
        extras = sorted(set(found.needs) - set(found.table.names))
        own[name] = version and [version, found.source.model_dump(mode="json"), extras]
    fingerprints: dict[str, str | None] = {}
    for name in sources:
        parts = [own.get(table) for table in _drawn_on(name, sources)]
        text = json.dumps([parts, asdict(conventions)], sort_keys=True)
        fingerprints[name] = hashlib.sha256(text.encode()).hexdigest() if all(parts) else None
    return fingerprints


def _drawn_on(name: str, sources: Mapping[str, Source]) -> list[str]:
    """The sources from which a table takes content."""
    tables = [name]
    if name in INPUT_TABLES and "product" in INPUT_TABLES[name].names:
        tables.append("concordance")
    if sources[name].classifications:
        tables.append("customs")
    return [table for table in tables if table in sources]
