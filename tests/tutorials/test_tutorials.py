"""Follows each tutorial as a reader would, and checks the output and figures that it quotes.

A `python` block is run, a `yaml` block becomes config.yaml, and an `sh` block's commands are run
in this process. A `text` block quotes the `sh` block before it, with … where a line is cut short.
"""

import html
import re
import shlex
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import yaml

from markuplake.simulate.production import Industry, accounts

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(?ms)^```(\w+)\n(.*?)^```")
FIGURE = re.compile(r"\d+(?:[.,]\d+)*%?")
NO_RESULTS = {"84.51", "95%"}  # the maker of the groceries' data, and the intervals' level

pytestmark = [pytest.mark.embedded, pytest.mark.usefixtures("spark")]


@pytest.fixture
def follow(cli, tmp_path, monkeypatch):
    """Returns the config that `init` drafted, and the figures that no output accounts for."""
    monkeypatch.chdir(tmp_path)

    def shell(command):
        program, *arguments = shlex.split(command)
        if program == "pip":
            return ""
        assert program == "markuplake"
        redirected = arguments[-2] == ">"
        done = cli(*(arguments[:-2] if redirected else arguments))
        assert done.code == 0, done.err
        if redirected:
            Path(arguments[-1]).write_text(done.out, encoding="utf-8")
        return done.err + done.out

    def follow(name):
        page = (ROOT / "docs" / name).read_text(encoding="utf-8")
        project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        (extras,) = re.findall(r'pip install "\.\[(.*?)\]"', page)
        assert set(extras.split(",")) <= project["optional-dependencies"].keys()
        config, draft, printed, quoted = Path("config.yaml"), None, "", ""
        for kind, body in BLOCK.findall(page):
            if kind == "python":
                exec(body, {})
            elif kind == "yaml":
                draft = yaml.safe_load(config.read_text(encoding="utf-8"))
                config.write_text(body, encoding="utf-8")
            elif kind == "sh":
                printed = "".join(map(shell, re.split(r"\n(?=\S)", body.replace("\\\n", ""))))
            else:
                assert_quotes(body, printed)
                quoted += body
        prose = re.sub(r"`.*?`|\]\(.*?\)", "", BLOCK.sub("", page))
        return draft, figures(prose) - figures(quoted + findings()) - NO_RESULTS

    return follow


def figures(text):
    return set(FIGURE.findall(text))


def assert_quotes(block, printed):
    """Every line of the block was printed, in that order, and no row of a table is left out."""
    lines = (re.sub(r"^\[[ \d:]+\]", "", line) for line in printed.splitlines())
    printed = "".join(f"\n{' '.join(line.split())}" for line in lines if line.strip("─ "))
    wanted = (re.escape(" ".join(line.split())).replace("…", ".*") for line in block.splitlines())
    between = r"\n(.*\n)*" if "…" in block else r"\n"
    ending = "(?m:$)" if "…" in block else r"\Z"
    assert re.search(rf"\n{between.join(wanted)}{ending}", printed), f"{block}\nis not in{printed}"


def findings():
    """The report's sentences. Its tables and charts have so many figures that any would match."""
    page = Path("lake/report/report.html").read_text(encoding="utf-8")
    return html.unescape(re.sub(r"(?s)<(style|svg|table)\b.*?</\1>|<.*?>", " ", page))


def test_groceries(follow):
    draft, unexplained = follow("tutorial.md")
    assert unexplained == set()
    edited = yaml.safe_load(Path("config.yaml").read_text(encoding="utf-8"))
    guessed, given = (config["inputs"]["sales"]["columns"] for config in (draft, edited))
    assert guessed.items() <= given.items()
    assert draft["jobs"].keys() == edited["jobs"].keys()


def test_accounts(follow):
    draft, unexplained = follow("tutorial_accounts.md")
    assert draft == yaml.safe_load(Path("config.yaml").read_text(encoding="utf-8"))

    # The same firms as the command simulated, before any amount was mistyped.
    industry = Industry(markup_trend=0.15, inverse_demand=0.05)
    firms = pd.concat(accounts(industry, seed, f"S0{seed + 1}") for seed in (0, 1))
    written = pd.read_csv("data/firm_accounts.csv")
    assert written["sales"].median() == pytest.approx(firms["sales"].median(), rel=0.005)
    sums = firms.assign(weighted=firms["sales"] * firms["true_markup"]).groupby("year")
    first, *_, last = sums["weighted"].sum() / sums["sales"].sum()
    truth = f"rises by {last / first - 1:.1%}, from {first:.2f} to {last:.2f}."
    assert truth in (ROOT / "docs" / "tutorial_accounts.md").read_text(encoding="utf-8")
    assert unexplained <= figures(truth)
