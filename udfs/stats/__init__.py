"""Statistics that more than one method uses, each written once."""
