PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOCKED := $(BIN)/python -m pip install --quiet --no-compile --no-deps
FOLDERS := jobs lake schemas simulate udfs
QUICK := not slow and not deployment
ON_JVM := MARKUPLAKE_ENGINE=spark

.PHONY: demo test test-embedded test-jvm test-jvm-all test-slow lint layers types build/types notebooks docs lock
.PHONY: install java clean

# Without bytecode every process compiles pandas and PySpark anew, which takes four seconds.
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/.embedded
	$(BIN)/markuplake demo

# Two test processes share the cores, and BLAS's waiting threads would spin.
test test-embedded test-jvm: export OPENBLAS_NUM_THREADS = 1

# A process can have one engine, so each gets its own. Without Java the JVM's tests skip.
# Those end first, and leave their core to the checks.
test: install
	@$(MAKE) --no-print-directory -j2 test-embedded test-jvm lint layers types

test-embedded: install
	MARKUPLAKE_ENGINE=embedded $(BIN)/python -m pytest -m "not jvm and $(QUICK)"

test-jvm: install
	$(ON_JVM) $(BIN)/python -m pytest -m "(jvm or both) and $(QUICK)" -p no:cacheprovider

test-jvm-all: java install
	$(ON_JVM) MARKUPLAKE_EVERY_TABLE=1 $(BIN)/python -m pytest -m "not embedded and $(QUICK)"

test-slow: install
	MARKUPLAKE_ENGINE=embedded $(BIN)/python -m pytest -m "slow and not jvm"
	$(ON_JVM) $(BIN)/python -m pytest -m "slow and jvm"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

layers: build/types
	cd build/types && PYTHONPATH=. ../../$(BIN)/lint-imports --no-cache --no-logo ../../pyproject.toml

# These two cannot follow setup.py's folder mapping, so they check a copy in the installed shape.
build/types: $(INSTALLED)
	@rm -rf $@ && mkdir -p $@/markuplake
	@cp -pR app/* $(FOLDERS) $@/markuplake/

types: build/types
	cd build/types && ../../$(BIN)/python -m mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p markuplake

# NOTEBOOKS="tour sql" runs only those.
notebooks: .venv/.embedded
	$(BIN)/python -m pip install --quiet --editable ".[notebooks]"
	PATH="$(CURDIR)/$(BIN):$$PATH" python notebooks/run.py $(NOTEBOOKS)

docs: .venv/.docs
	$(BIN)/python docs/generate.py
	$(BIN)/python docs/build.py build/site

install: $(INSTALLED)

# For targets that cannot do without. The package checks the version when it starts Spark.
java:
	@"$${JAVA_HOME:+$$JAVA_HOME/bin/}java" -version >/dev/null 2>&1 || { \
		echo "Java was not found, and Spark needs Java 17 or later. Install it (Debian and Ubuntu:" \
		"apt install default-jre-headless; macOS: brew install --cask temurin@17)," \
		"or point JAVA_HOME at it." >&2; exit 1; }

include tests/deployment/targets.mk
-include benchmarks/*/targets.mk

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The demo needs only the embedded engine, which the full install also has.
.venv/.embedded: pyproject.toml setup.py | $(BIN)/python
	@if [ -f $(INSTALLED) ]; then $(MAKE) --no-print-directory install; else \
		$(BIN)/python -m pip install --quiet --editable ".[embedded]"; fi
	@touch $@

# The references import the package, so the manual needs an engine too. The full install has all.
.venv/.docs: .venv/.embedded requirements.lock
	@if [ -f $(INSTALLED) ]; then $(MAKE) --no-print-directory install; else \
		$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable ".[docs]"; fi
	@touch $@

# pyspark and pyspark-client overwrite each other's files. Compiling every library would take
# longer than importing the few modules that every command needs. pyspark is built from source, which
# takes as long as all the rest, so it is installed beside them.
$(INSTALLED): requirements.lock pyproject.toml setup.py | $(BIN)/python
	@[ ! -f .venv/.embedded -o -f $@ ] || $(BIN)/python -m pip uninstall --quiet --yes pyspark-client
	grep -v '^pyspark' $< > .venv/libraries.txt
	$(LOCKED) "$$(grep '^pyspark' $<)" & $(LOCKED) --requirement .venv/libraries.txt --editable . && wait $$!
	$(BIN)/python -c 'import deltalake, markuplake.cli, markuplake.runner, pyspark.sql.connect.session, scipy.stats'
	@touch $@

lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-annotate \
		--custom-compile-command "make lock" --output-file requirements.lock pyproject.toml

clean:
	rm -rf build dist out *.egg-info
