.PHONY: bench-bundling-against bench-bundling-occasions bench-bundling-udf

bench-bundling-against: $(INSTALLED)
	$(BIN)/python benchmarks/bundling/against.py $(OTHER)

bench-bundling-occasions: $(INSTALLED)
	$(BIN)/python benchmarks/bundling/occasions.py

bench-bundling-udf: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/bundling/throughput.py
