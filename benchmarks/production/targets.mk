.PHONY: bench-production

# ARGS may give another --method, or fewer --sectors.
bench-production: install
	$(BIN)/python -m benchmarks.production.national $(ARGS)
