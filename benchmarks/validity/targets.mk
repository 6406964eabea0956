.PHONY: validity

# ARGS may name jobs, and give --only a pattern of cells or fewer --draws.
validity: install
	$(BIN)/python -m benchmarks.validity $(ARGS)
	$(BIN)/python docs/generate.py
