"""Drafts a config from the heads of a user's files: `guessing` fits tables, `config` writes."""

from .config import draft_config
from .guessing import guess_table

__all__ = ["draft_config", "guess_table"]
