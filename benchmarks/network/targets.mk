.PHONY: benchmark-network-against

# ARGS starts with the `markuplake` command of the other installation.
benchmark-network-against: $(INSTALLED)
	$(BIN)/python -m benchmarks.network.against $(ARGS)
