.PHONY: test-cluster test-connect test-installs test-oldest test-databricks-17.3

PINS := tests/deployment/environments

test-cluster test-connect test-installs: test-%: java install
	$(BIN)/python -m pytest -m deployment --durations=0 tests/deployment/test_$*.py

test-oldest test-databricks-17.3: test-%: java build/%/.installed
	$(ON_JVM) build/$*/bin/python -m pytest -m "not embedded and $(QUICK)" $(ARGS)

# markuplake goes in as a cluster would add it: after the pinned libraries, and unconstrained.
build/%/.installed: $(PINS)/%.txt pyproject.toml setup.py
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade pip
	$(@D)/bin/python -m pip install --quiet --requirement $<
	$(@D)/bin/python -m pip freeze > $(@D)/before.txt
	$(@D)/bin/python -m pip install --quiet --editable .
	$(@D)/bin/python -m pip freeze > $(@D)/after.txt
	@! grep -vxFf $(@D)/after.txt $(@D)/before.txt || { echo "The install changed these." >&2; exit 1; }
	$(@D)/bin/python -m pip install --quiet --constraint $< --editable ".[test]"
	@touch $@
