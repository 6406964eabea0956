.PHONY: bench-commands

bench-commands: install
	$(BIN)/python -m benchmarks.commands $(ARGS)
