"""Runs the notebooks that are named, or all, and stores their output in them.

Logs, times and the checkout's path are left out, so that a file changes only with its results.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True, timeout=None).execute(
        cwd=FOLDER
    )
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
    text = nbformat.writes(notebook).replace(str(FOLDER.parent), "..")
    path.write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    # The tour comes first, because the SQL notebook would otherwise read the lake of an older one.
    every = sorted(FOLDER.glob("*.ipynb"), key=lambda path: (path.stem != "tour", path))
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or every:
        print(f"Running {path.name}", flush=True)
        run(path)
