"""What conf/submit.sh runs: spark-submit, given markuplake's code and the Delta jars."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

from markuplake.lake import machine
from markuplake.lake.jvm.jars import Versions, find_jars
from markuplake.lake.jvm.shipping import zip_package
from markuplake.lake.machine import DEBUG_VARIABLE
from markuplake.schemas.errors import ConfigError, MarkuplakeError, SetupError
from markuplake.terminal import show_progress

USAGE = "Usage: submit.sh [spark-submit options] -- ARGS, as in: submit.sh -- run config.yaml"

_DRIVER = """\
import os
import sys

from markuplake.cli import main

# In cluster mode the driver starts elsewhere. Go back, unless the config came along with --files.
if os.path.isdir({folder}) and not any(map(os.path.isfile, sys.argv[1:])):
    os.chdir({folder})
main()
"""
_SETTING_OF = {
    "--master": "spark.master",
    "--deploy-mode": "spark.submit.deployMode",
    "--driver-memory": "spark.driver.memory",
    "--jars": "spark.jars",
    "--packages": "spark.jars.packages",
    "--py-files": "spark.submit.pyFiles",
}
_ON_THIS_MACHINE = re.compile(r"local.*|spark://(localhost|127\.[\d.]+):\d+")


@dataclass(frozen=True)
class Submission:
    command: list[str]
    environment: dict[str, str]


def prepare(arguments: Sequence[str], scratch: Path) -> Submission:
    """The spark-submit command, with the files that it ships written to `scratch`."""
    if "--" not in arguments[:-1]:
        raise ConfigError(USAGE)
    options, own = list(arguments[: arguments.index("--")]), arguments[arguments.index("--") + 1 :]
    home = spark_home()
    given = _settings(options, home)
    master = given.get("spark.master") or os.environ.get("MASTER", "local[*]")
    in_cluster = given.get("spark.submit.deployMode") == "cluster"
    if in_cluster and master.startswith(("spark://", "local")):
        raise ConfigError(
            "Spark runs Python in cluster mode only on YARN and Kubernetes. Drop --deploy-mode."
        )

    # Of a repeated option spark-submit takes the last, so these include what the user gave.
    shipped = {"--py-files": [zip_package(scratch)], "--jars": _missing_jars(given, home)}
    for option, paths in shipped.items():
        theirs = given.get(_SETTING_OF[option])
        if paths:
            options += [option, ",".join([*([theirs] if theirs else []), *map(Path.as_uri, paths)])]
    defaults = {} if os.environ.get(DEBUG_VARIABLE) else {"spark.log.level": "ERROR"}
    if re.fullmatch(r"local(\[.*\])?", master):
        defaults["spark.driver.memory"] = machine.heap_size(machine.memory_bytes())
    for key in defaults.keys() - given.keys():
        options += ["--conf", f"{key}={defaults[key]}"]

    environment = {"SPARK_HOME": str(home)}
    if "PYSPARK_PYTHON" not in os.environ and "spark.pyspark.python" not in given:
        if _ON_THIS_MACHINE.fullmatch(master):
            environment["PYSPARK_PYTHON"] = sys.executable
        elif not in_cluster:
            environment["PYSPARK_DRIVER_PYTHON"] = sys.executable
    driver = scratch / "markuplake-driver.py"
    driver.write_text(_DRIVER.format(folder=ascii(str(Path.cwd()))))
    command = [str(home / "bin" / "spark-submit"), *options, driver.as_uri(), *own]
    return Submission(command, environment | dict(os.environ))


def spark_home() -> Path:
    """SPARK_HOME, or else the pyspark that pip installed, or else the spark-submit on the PATH."""
    package, program = find_spec("pyspark"), shutil.which("spark-submit")
    if named := os.environ.get("SPARK_HOME"):
        candidates = [Path(named)]
    else:
        candidates = [Path(package.origin).parent] if package and package.origin else []
        candidates += [Path(program).resolve().parents[1]] if program else []
    for home in candidates:
        if (home / "bin" / "spark-submit").is_file():
            return home
    raise SetupError(
        "spark-submit was not found. Point SPARK_HOME at Spark's folder, or install Spark with: "
        "pip install '.[local]'"
    )


def _settings(options: Sequence[str], home: Path) -> dict[str, str]:
    """Spark's settings as spark-submit will see them: from its file, then --conf, then options."""
    words = [
        part for word in options for part in (word.split("=", 1) if word[:2] == "--" else [word])
    ]
    pairs = list(pairwise(words))
    folder = Path(os.environ.get("SPARK_CONF_DIR") or home / "conf")
    file = Path(dict(pairs).get("--properties-file", folder / "spark-defaults.conf"))
    text = file.read_text(errors="replace") if file.is_file() else ""
    settings = dict(re.findall(r"(?m)^[ \t]*(spark\.[^\s=]+)[ \t=]+(.*\S)", text))
    settings |= dict(v.partition("=")[::2] for name, v in pairs if name in ("--conf", "-c"))
    return settings | {_SETTING_OF[name]: value for name, value in pairs if name in _SETTING_OF}


def _missing_jars(given: dict[str, str], home: Path) -> list[Path]:
    own = [path.name for path in (home / "jars").glob("*.jar")]
    named = [given.get(key, "") for key in ("spark.jars", "spark.jars.packages")]
    if any("delta-spark" in name for name in [*own, *named]):
        return []
    for name in own:
        if release := re.match(r"spark-core_[\d.]+-(\d+\.\d+\.\d+)", name):
            return find_jars(Versions.for_spark(release[1]))
    raise SetupError(f"{home / 'jars'} holds no spark-core jar. Point SPARK_HOME at a whole Spark.")


def main() -> int:
    show_progress()
    with tempfile.TemporaryDirectory(prefix="markuplake-") as scratch:
        try:
            submission = prepare(sys.argv[1:], Path(scratch))
        except MarkuplakeError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 1
        process = subprocess.Popen(submission.command, env=submission.environment)
        for number in (signal.SIGINT, signal.SIGTERM):  # as when a scheduler cancels the job
            signal.signal(number, lambda received, _: process.send_signal(received))
        code = process.wait()
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main())
