"""The notebooks can be read without running them. `make notebooks` runs them."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
OF_ONE_RUN = re.compile(r"(?<![\w.])/(home|Users|root|tmp|work)/|\d{8}T\d{6}|\[ ?\d+:\d\d\]")
"""An absolute path, a run's id, or a line of progress."""


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_as_one_clean_run_left_it(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert not any("execution" in cell["metadata"] for cell in code)
    outputs = [output for cell in code for output in cell["outputs"]]
    assert len(outputs) >= 3
    for output in outputs:
        assert output["output_type"] != "error"
        assert output.get("name") != "stderr"
        text = output.get("text") or output["data"]["text/plain"]
        assert not OF_ONE_RUN.search("".join(text))
