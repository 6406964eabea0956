"""What every kernel is built from: blocks, grouping by codes, and the counts of dropped rows."""
