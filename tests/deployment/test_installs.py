"""Each kind of package, installed outside the checkout, and run with no network."""

import shutil
import subprocess
import sys

import deltalake
import pyreadstat
import pytest
import yaml

from tests.deployment.servers import ROOT, environment
from tests.pricing_to_market.panels import random_trade

pytestmark = pytest.mark.deployment

FORMATS = {
    **dict.fromkeys(["a.csv", "a.csv.gz", "a.zip"], lambda rows, to: rows.to_csv(to, index=False)),
    "a.parquet": lambda rows, to: rows.to_parquet(to, index=False),
    "a.xlsx": lambda rows, to: rows.to_excel(to, index=False),
    "a.dta": lambda rows, to: rows.to_stata(to, write_index=False, version=118),
    "a.xpt": lambda rows, to: pyreadstat.write_xport(rows, str(to)),
    "exports": lambda rows, to: deltalake.write_deltalake(to, rows.reset_index(drop=True)),
}

# Runs a command in a network namespace of its own, which has loopback and nothing else.
OFFLINE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """What is committed."""
    folder = tmp_path_factory.mktemp("clone")
    subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
    return folder


@pytest.fixture(scope="module")
def kit(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kit")
    variables = environment(PYTHON=sys.executable)
    subprocess.run([clone / "conf" / "offline.sh", folder], env=variables, check=True)
    return folder


def install_and_run_the_demo(folder, requirement, before=(), **variables):
    variables = {k: v for k, v in environment(**variables).items() if k != "SPARK_HOME"}
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    for command in (
        ["pip", "install", "--quiet", *requirement],
        ["markuplake", "demo", "--engine=spark"],
    ):
        program = folder / "env" / "bin" / command[0]
        done = subprocess.run(
            [*before, program, *command[1:]], cwd=folder, env=variables, stdout=subprocess.PIPE
        )
        assert done.returncode == 0
    assert done.stdout.count(b"true value") == 5
    assert "<svg" in (folder / "out" / "demo" / "report" / "report.html").read_text()
    assert {path.name for path in folder.iterdir()} == {"env", "out"}
    [site] = (folder / "env").glob("lib/*/site-packages")
    assert not {"jobs", "lake", "schemas", "tests", "app"} & {p.name for p in site.iterdir()}
    shutil.rmtree(folder / "env")


def test_from_wheels_with_no_network(kit, tmp_path, tmp_path_factory):
    if not shutil.which("unshare") or subprocess.run([*OFFLINE, "true"]).returncode:
        pytest.skip("needs unshare and ip, and leave to make a network namespace")
    install_and_run_the_demo(
        tmp_path,
        ["--no-index", "--find-links", kit / "wheels", "markuplake[local]"],
        OFFLINE,
        MARKUPLAKE_JARS=str(kit / "jars"),
        HOME=str(tmp_path_factory.mktemp("home")),
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_embedded_engine_needs_no_java_and_no_network(clone, tmp_path, source):
    if not shutil.which("unshare") or subprocess.run([*OFFLINE, "true"]).returncode:
        pytest.skip("needs unshare and ip, and leave to make a network namespace")
    requirement = f"markuplake[embedded] @ git+file://localhost{clone}"
    if source == "wheel":
        build = [sys.executable, "-m", "build", "--wheel", "-o", tmp_path / "dist", clone]
        subprocess.run(build, check=True)
        requirement = f"{next((tmp_path / 'dist').iterdir())}[embedded]"
    programs = tmp_path / "env" / "bin"
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    subprocess.run([programs / "pip", "install", "--quiet", requirement], check=True)

    def markuplake(*arguments):
        no_java = ["env", "-i", f"PATH={programs}", f"HOME={tmp_path}"]
        command = [*OFFLINE, *no_java, "markuplake", *arguments]
        return subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, check=True).stdout

    assert markuplake("demo").count(b"true value") == 5
    markuplake("simulate", "nested_ces", "--scale", "0.1", "--out", "simulated")
    customs, rates = random_trade(0)
    customs["unit"] = "kg"
    rates.to_csv(tmp_path / "rates.csv", index=False)
    for name, write in FORMATS.items():
        write(customs, tmp_path / name)
        if name != "exports":
            assert b"customs" in markuplake("init", name, "rates.csv")
        inputs = {"customs": {"path": name}, "exchange_rates": {"path": "rates.csv"}}
        config = {"lake": "lake", "inputs": inputs, "jobs": {"pricing_to_market": {}}}
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        markuplake("check", "config.yaml")
        markuplake("run", "config.yaml")
        counted = markuplake("sql", "--lake=lake", "--format=csv", "SELECT count(*) FROM customs")
        assert int(counted.split()[-1]) == len(customs), name
    assert markuplake("report", "--lake", "lake").strip().endswith(b"report.html")


def test_from_an_sdist(clone, kit, tmp_path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    subprocess.run([sys.executable, "-m", "build", "--sdist", "-o", folder, clone], check=True)
    [sdist] = folder.iterdir()
    install_and_run_the_demo(tmp_path, ["--find-links", kit / "wheels", f"{sdist}[local]"])


def test_from_a_git_url(clone, kit, tmp_path):
    requirement = f"markuplake[local] @ git+file://localhost{clone}"
    install_and_run_the_demo(tmp_path, ["--find-links", kit / "wheels", requirement])
