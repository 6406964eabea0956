"""Starts a local JVM, keeping the user's settings off its command line, which all can see."""

import os
import re
import shlex
from collections.abc import Mapping
from pathlib import Path

from ...schemas.secrets import redact

_ARGUMENTS = "PYSPARK_SUBMIT_ARGS"
_JAVA_OPTIONS = ("spark.driver.extraJavaOptions", "spark.driver.defaultJavaOptions")


def launch(ours: Mapping[str, str], theirs: Mapping[str, str], private: Path) -> None:
    """PySpark would pass every setting as --conf. `theirs` go by files in a private folder."""
    from pyspark import SparkConf, SparkContext
    from pyspark.find_spark_home import _find_spark_home

    theirs = dict(theirs)
    for key in _JAVA_OPTIONS:
        if key in theirs and redact(theirs[key]) != theirs[key]:
            # Spark copies these onto Java's command line, and Java reads more from an @file.
            (private / key).write_text(theirs[key], encoding="utf-8")
            theirs[key] = f'"@{(private / key).as_posix()}"'
    # Spark reads no spark-defaults.conf once it is given another file.
    folder = Path(os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home(), "conf"))
    defaults = folder / "spark-defaults.conf"
    lines = [defaults.read_text(encoding="utf-8") if defaults.is_file() else ""]
    lines += [f"{_escaped(key)}={_escaped(value)}" for key, value in theirs.items()]
    (file := private / "spark.conf").write_text("\n".join(lines), encoding="utf-8")

    conf = SparkConf(loadDefaults=False).setAll([p for p in ours.items() if p[0] not in theirs])
    given = os.environ.get(_ARGUMENTS)
    os.environ[_ARGUMENTS] = (
        f"--properties-file {shlex.quote(str(file))} {given or 'pyspark-shell'}"
    )
    try:
        SparkContext._ensure_initialized(conf=conf)
    finally:
        os.environ.pop(_ARGUMENTS)
        os.environ.update({_ARGUMENTS: given} if given else {})


def _escaped(text: str) -> str:
    """As Java's properties files write it."""
    return re.sub(r"[\\\s:=#!]", lambda found: f"\\u{ord(found[0]):04x}", text)
