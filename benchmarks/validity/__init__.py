"""The scorecard: how often each job says `ok` on flawed data, and how often it is then right.

Each job has a module here with `CELLS`. `make validity` runs them, keeps the scores in `results/`,
and rewrites docs/scorecard.md.
"""
