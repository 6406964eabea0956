"""The engines and their sessions, file readers, Delta writing and the run log."""
