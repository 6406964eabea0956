.PHONY: bench-nested-ces bench-nested-ces-groceries

bench-nested-ces: $(INSTALLED)
	$(BIN)/python -m benchmarks.nested_ces.purchase_lines $(ARGS)

bench-nested-ces-groceries: $(INSTALLED)
	$(BIN)/python -m benchmarks.nested_ces.complete_journey
