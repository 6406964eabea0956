"""Reads the config's inputs into the declared tables, accounting for every row."""

from .fingerprints import source_fingerprints
from .inspection import check_sources
from .job import IngestResult, ingest

__all__ = ["IngestResult", "check_sources", "ingest", "source_fingerprints"]
