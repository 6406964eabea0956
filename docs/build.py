"""Builds the manual as a site that needs no server and no network. Run by `make docs`.

The pages are Markdown that also reads on a git host. They are gathered in one folder with the
README and the notebooks, and Sphinx builds that. Any warning, such as a broken link, fails it.
"""

import base64
import gc
import json
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from sphinx.cmd.build import build_main

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
# Code comes first, so that a link inside it is passed over.
_LINK = re.compile(r"(?ms)^```.*?^```$|`[^`\n]+`|\]\((?!\w+:)([^)#\s]+)")
_ESCAPES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


def build(sources: list[Path], out: Path) -> int:
    """Writes the site of these pages and notebooks to `out`, and returns an exit status."""
    shutil.rmtree(out, ignore_errors=True)
    names = {source.resolve(): _name(source) for source in sources}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "pages"
        folder.mkdir()
        for source, name in names.items():
            text = source.read_text(encoding="utf-8")
            if source.suffix == ".ipynb":
                text = "\n\n".join(_notebook(source, json.loads(text)))
            text = _relinked(text, source, names, folder)
            if name == "index.md":
                text += "".join(_menus(text))
            (folder / name).write_text(text, encoding="utf-8")
        where = ["--conf-dir", DOCS, "--doctree-dir", Path(scratch) / "trees", folder, out]
        gc.disable()  # Sphinx keeps nearly all that it makes, so collecting only takes time
        try:
            return build_main(["--quiet", "--fail-on-warning", *map(str, where)])
        finally:
            gc.enable()


def _name(source: Path) -> str:
    return f"notebook_{source.stem}.md" if source.suffix == ".ipynb" else source.name


def _relinked(text: str, source: Path, names: dict[Path, str], folder: Path) -> str:
    """Points links to pages at their gathered copies, and copies any other linked file."""

    def moved(link: re.Match[str]) -> str:
        if not link[1]:
            return link[0]
        target = (source.parent / link[1]).resolve()
        if target in names and target != source:
            return f"]({names[target]}"
        if not target.is_file():
            return f"](missing/{link[1].replace('../', '')}"  # for Sphinx to report, with its line
        copy = folder / "files" / target.parent.name / target.name
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(target, copy)
        return f"]({copy.relative_to(folder).as_posix()}"

    return _LINK.sub(moved, text)


def _menus(index: str) -> Iterator[str]:
    """The side menu has a part for each row of the index's table, so pages are listed once."""
    for caption, links in re.findall(r"(?m)^\| (\w[^|]*?) \| (\[.*) \|$", index):
        entries = re.findall(r"\[([^]]*)\]\((\w+)\.md\)", links)
        lines = "".join(f"{title[0].upper()}{title[1:]} <{page}>\n" for title, page in entries)
        yield f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{lines}```\n"


def _notebook(path: Path, notebook: dict) -> Iterator[str]:
    """A notebook's cells and their stored output, as Markdown. Nothing is run."""
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield f"````python\n{source}\n````" if cell["cell_type"] == "code" else source
        yield from map(_output, cell.get("outputs", ()))
    yield f"[Download this notebook]({path.name}) to run it yourself."


def _output(output: dict) -> str:
    data = {kind: "".join(parts) for kind, parts in output.get("data", {}).items()}
    if "image/svg+xml" in data:
        data["image/svg+xml"] = base64.b64encode(data["image/svg+xml"].encode()).decode()
    for kind in ("image/svg+xml", "image/png"):
        if kind in data:
            source = f"data:{kind};base64,{data[kind].strip()}"
            data["text/html"] = f'<img alt="The chart of the code above" src="{source}">'
    if "text/html" in data:
        return f'````{{raw}} html\n<div class="output">{data["text/html"]}</div>\n````'
    text = _ESCAPES.sub("", data.get("text/plain") or "".join(output.get("text", "")))
    return data.get("text/markdown") or f"````{{code-block}} text\n:class: output\n\n{text}\n````"


def manual() -> list[Path]:
    return [ROOT / "README.md", *DOCS.glob("*.md"), *ROOT.glob("notebooks/*.ipynb")]


if __name__ == "__main__":
    site = Path(sys.argv[1])
    if site.exists() and any(site.iterdir()) and not (site / "_static").is_dir():
        sys.exit(f"{site} holds files that are not a built manual. Name a new folder.")
    if build(manual(), site):
        sys.exit("The manual has the faults above.")
    print(f"Open the manual: {(site / 'index.html').resolve()}")
