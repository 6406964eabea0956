"""What this machine is, and what it offers an engine: Java, cores and memory."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from ..schemas.errors import SetupError

DEBUG_VARIABLE = "MARKUPLAKE_DEBUG"
MINIMUM_JAVA = 17
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_INSTALL_JAVA = (
    f"Spark needs Java {MINIMUM_JAVA} or later. Install it (Debian and Ubuntu: apt install "
    "default-jre-headless; macOS: brew install --cask temurin@17), or point JAVA_HOME at it."
)


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def spark_is_provided() -> bool:
    """True on Databricks, through Spark Connect and under spark-submit."""
    return on_databricks() or bool({"SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"} & os.environ.keys())


def require_java() -> None:
    """Fails with advice unless the Java that Spark would pick is recent enough."""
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


def heap_size(total_bytes: int) -> str:
    """Half of the memory, since Python's work is outside an engine's own, and at least 1 GB."""
    return f"{max(total_bytes // 2 >> 20, 1024)}m"
