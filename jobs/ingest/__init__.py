"""Reads the config's inputs into the declared tables, accounting for every row."""

from .inspection import check_sources, source_fingerprints
from .job import IngestResult, ingest

__all__ = ["IngestResult", "check_sources", "ingest", "source_fingerprints"]
