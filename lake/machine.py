"""What this machine is, and what it offers an engine: Java, cores and memory."""

import logging
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from ..schemas.errors import SetupError

DEBUG_VARIABLE = "MARKUPLAKE_DEBUG"
MINIMUM_JAVA = 17
SERVERLESS_TASK_BYTES = 10**9
"""What Python has in a task of Databricks' serverless compute."""
# From each release's overview and package: the Javas from 17 on, the first Java on which it is
# known not to work, and the newest Python. Spark 3.5's Arrow cannot allocate on Java 21, and
# before 4.2 Hadoop calls Subject.getSubject, which Java 23 refuses.
_SUPPORTED = {
    "3.5": ((17,), 21, (3, 11)),
    "4.0": ((17, 21), 23, (3, 13)),
    "4.1": ((17, 21), 23, (3, 14)),
    "4.2": ((17, 21, 25), None, (3, 14)),
}
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_INSTALL_JAVA = (
    f"Spark needs Java {MINIMUM_JAVA} or later. Install it (Debian and Ubuntu: apt install "
    "default-jre-headless; macOS: brew install --cask temurin@17), or point JAVA_HOME at it."
)

log = logging.getLogger("markuplake")


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def on_serverless() -> bool:
    """Databricks names a serverless environment `client.N`, where a cluster has a number."""
    named = os.environ.get("DATABRICKS_RUNTIME_VERSION", "").startswith("client.")
    return named or os.environ.get("IS_SERVERLESS", "").lower() == "true"


def spark_is_provided() -> bool:
    """True on Databricks, through Spark Connect and under spark-submit."""
    return on_databricks() or bool({"SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"} & os.environ.keys())


def require_java(spark: str = "") -> None:
    """Fails with advice unless the Java that Spark would pick suits this release of Spark."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home) / "bin") if home else None)
    if not java:
        where = f"under JAVA_HOME ({home})" if home else "on the PATH"
        raise SetupError(f"Java was not found {where}. {_INSTALL_JAVA}")
    output = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', output.stderr + output.stdout)
    if output.returncode or not found:
        raise SetupError(f"{java} does not run. {_INSTALL_JAVA}")
    if int(found[1]) < MINIMUM_JAVA:
        raise SetupError(f"{java} is Java {found[1]}. {_INSTALL_JAVA}")
    if (release := ".".join(spark.split(".")[:2])) not in _SUPPORTED:
        return
    javas, first_to_fail, python = _SUPPORTED[release]
    advice = f"Spark {release} supports Java {' or '.join(map(str, javas))}"
    if first_to_fail and int(found[1]) >= first_to_fail:
        raise SetupError(
            f"{java} is Java {found[1]}, and {advice}. Point JAVA_HOME at one of those, or "
            "upgrade pyspark and delta-spark."
        )
    if int(found[1]) > max(javas) or sys.version_info[:2] > python:
        log.warning(f"{advice}, and Python up to 3.{python[1]}. This machine's are newer.")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> int:
    """Physical memory, or the container's limit if that is lower."""
    sizes = []
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (limit := path.read_text().strip()).isdigit():
            sizes.append(int(limit))
    return min(sizes, default=8 << 30)


def task_memory_bytes() -> int:
    """Called in a task: what its Python may use, beside an engine that takes half the machine."""
    sizes = [memory_bytes() // 2, *([SERVERLESS_TASK_BYTES] if on_serverless() else [])]
    if sys.platform != "win32":
        import resource

        # Spark enforces spark.executor.pyspark.memory through this limit.
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            sizes.append(limit)
    return min(sizes)


def heap_size(total_bytes: int) -> str:
    """Half of the memory, since Python's work is outside an engine's own, and at least 1 GB."""
    return f"{max(total_bytes // 2 >> 20, 1024)}m"
