"""The site that `make docs` builds works from a folder, and its faults fail the build."""

import json
import re
import runpy
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

pytest.importorskip("sphinx", reason="needs the extra `docs`")
pytestmark = pytest.mark.filterwarnings("ignore:::myst_parser")

ROOT = Path(__file__).parents[2]
BUILD = runpy.run_path(str(ROOT / "docs" / "build.py"))
_URL = re.compile(r'<(\w+)\s[^>]*?\b(?:href|src|action)="([^"]*)"')


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    assert BUILD["build"](BUILD["manual"](), folder) == 0
    return folder


def test_every_link_leads_somewhere_and_nothing_loads_from_a_host(site):
    pages = {path.name: path.read_text(encoding="utf-8") for path in site.glob("*.html")}
    assert {"index.html", "api.html", "notebook_tour.html", "search.html"} <= pages.keys()
    for name, page in pages.items():
        for tag, url in set(_URL.findall(page)):
            link = urlsplit(url)
            if link.scheme or link.netloc:
                assert tag == "a" or link.scheme == "data", (name, url)
                continue
            target = unquote(link.path) or name
            assert (site / target).is_file(), (name, url)
            assert not link.fragment or f'id="{link.fragment}"' in pages[target], (name, url)
    for style in site.rglob("*.css"):
        assert not re.search(r"@import|url\(\W*(http|//)", style.read_text(encoding="utf-8"))


@pytest.mark.slow
def test_search_finds_a_status_from_a_folder_and_shows_its_meaning(site, tmp_path):
    if not shutil.which("chromium"):
        pytest.skip("install Chromium to test the site in a browser")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += [f"--user-data-dir={tmp_path}", "--virtual-time-budget=5000", "--dump-dom"]
    page = f"{(site / 'search.html').as_uri()}?q=no_final_demand"
    shown = subprocess.run(["chromium", *flags, page], capture_output=True, text=True).stdout
    assert re.search(r'<a href="statuses.html" data-score.*?Fewer than two firms', shown, re.S)


def test_each_kind_of_fault_fails_the_build_and_a_notebook_keeps_its_output(tmp_path, capsys):
    outputs = [{"text": ["printed <b>\n"]}, {"data": {"text/html": "<table>shown</table>"}}]
    outputs.append({"data": {"image/png": "AAAA\n", "text/plain": "<Figure>"}})
    cells = [{"cell_type": "markdown", "source": ["# Trial\n", r"$\mu^2$ and [back](index.md)"]}]
    cells.append({"cell_type": "code", "source": "x", "outputs": outputs})
    sources = {
        "index.md": "# Index\n\n| Part | [Trial](trial.ipynb) |\n\n"
        r"[a](gone.md), [b](trial.ipynb#lost), [c](#absent), ![d](unseen.png), $\unheard x$",
        "unlisted.md": "# Unlisted",
        "trial.ipynb": json.dumps({"cells": cells}),
    }
    for name, text in sources.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert BUILD["build"]([tmp_path / name for name in sources], tmp_path / "site") != 0
    faults = capsys.readouterr().err
    assert faults.count("WARNING") == 6
    assert all(
        word in faults for word in ("gone", "lost", "absent", "unseen", "unheard", "unlisted")
    )
    page = (tmp_path / "site" / "notebook_trial.html").read_text(encoding="utf-8")
    parts = ("<msup>", "printed &lt;b&gt;", "<table>shown</table>", "data:image/png;base64,AAAA")
    assert [part for part in parts if part not in page] == []
