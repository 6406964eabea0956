.PHONY: validity validity-network-designs

# ARGS may name jobs, and give --only a pattern of cells or fewer --draws.
validity: install
	$(BIN)/python -m benchmarks.validity $(ARGS)
	$(BIN)/python docs/generate.py

# ARGS may name flaws, as in "threshold=severe noisy_costs=severe", and fewer --draws.
validity-network-designs: install
	$(BIN)/python -m benchmarks.validity.network_designs $(ARGS)
