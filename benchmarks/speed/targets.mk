.PHONY: bench

# ARGS may name races, and give a --scale for a quick trial.
bench: install
	$(BIN)/python -m pip install --quiet duckdb
	$(BIN)/python -m benchmarks.speed $(ARGS)
