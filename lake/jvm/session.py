"""Starts or joins Apache Spark: locally, under spark-submit, on Databricks or through Connect."""

import atexit
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ...schemas.errors import SetupError
from .. import machine
from ..machine import DEBUG_VARIABLE, on_databricks, spark_is_provided
from .jars import Versions, find_jars
from .launch import launch
from .shipping import zip_package

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_EXTENSIONS = "spark.sql.extensions"
_DELTA = {
    _EXTENSIONS: "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_ANYWHERE = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.execution.arrow.maxRecordsPerBatch": "65536",
    # Parquet tries a dictionary for every column. This has it give up soon on measurements.
    "spark.hadoop.parquet.dictionary.page.size": str(2**17 + 2**15),
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    # A run is hundreds of short queries, and without this each is compiled afresh.
    "spark.sql.codegen.cache.maxEntries": "5000",
    "spark.databricks.delta.snapshotPartitions": "1",
}
_JAVA_OPTIONS = (
    "-XX:+UseParallelGC",
    *(["-XX:+UseTransparentHugePages"] if sys.platform == "linux" else []),
    # Spark sizes Arrow's buffers before it writes to them, so Arrow need not check each value.
    "-Darrow.enable_unsafe_memory_access=true",
)
_LOGGING = """\
rootLogger.level = {level}
logger.shell.name = org.apache.spark.api.python.PythonGatewayServer
logger.shell.level = {level}
rootLogger.appenderRef.stderr.ref = stderr
appender.stderr.type = Console
appender.stderr.name = stderr
appender.stderr.target = SYSTEM_ERR
"""

log = logging.getLogger("markuplake")


def start(jars: str | None, memory: str | None, conf: Mapping[str, str]) -> "SparkSession":
    """A new session with Delta. `jars` and `memory` apply only to a local Spark."""
    from pyspark.sql import SparkSession

    settings: dict[str, str] = {}
    is_remote = "SPARK_REMOTE" in os.environ
    if not spark_is_provided():
        # A process that used the embedded engine passes this on to those that it starts.
        os.environ.pop("SPARK_CONNECT_MODE_ENABLED", None)
        private = Path(tempfile.mkdtemp(prefix="markuplake-"))
        atexit.register(shutil.rmtree, private, ignore_errors=True)
        settings = _local_settings(jars, memory, private)
    elif not (on_databricks() or is_remote):
        settings = _submitted_settings()
    builder = SparkSession.builder
    for key, value in {**settings, **conf}.items():
        builder = builder.config(key, value)
    try:
        if conf and not spark_is_provided():
            launch(settings, conf, private)
        session = builder.getOrCreate()
    except Exception as error:
        raise SetupError(
            f"Spark did not start: {str(error).splitlines()[0]} Check the config keys spark.memory "
            f"and spark.conf, or set {DEBUG_VARIABLE}=1 to see Spark's own log."
        ) from error
    if is_remote and not on_databricks():
        with tempfile.TemporaryDirectory() as folder:
            session.addArtifacts(str(zip_package(Path(folder))), pyfile=True)
    return session


def _submitted_settings() -> dict[str, str]:
    """What to add under spark-submit, whose JVM already has the master, memory and jars."""
    from pyspark import SparkConf, SparkContext

    # This only joins the JVM. A context must not start yet: it would miss Delta's extension.
    SparkContext._ensure_initialized()
    given = dict(SparkConf().getAll())
    defaults = _DELTA | _ANYWHERE
    if re.fullmatch(r"local(\[.*\])?", given.get("spark.master", "local")):
        defaults |= _one_machine(machine.cores())
    extensions = [_DELTA[_EXTENSIONS], *given.get(_EXTENSIONS, "").replace(" ", "").split(",")]
    return {key: value for key, value in defaults.items() if key not in given} | {
        _EXTENSIONS: ",".join(filter(None, dict.fromkeys(extensions)))
    }


def _one_machine(cores: int) -> dict[str, str]:
    return {
        "spark.driver.maxResultSize": "0",
        "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
        "spark.kryoserializer.buffer.max": "2047m",
        # Python workers keep the memory that NumPy frees, as fresh pages are slow.
        "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(2**25),
        "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(2**29),
        "spark.sql.shuffle.partitions": str(4 * cores),
        "spark.sql.files.minPartitionNum": str(4 * cores),
        # VACUUM would list a table's files in 10,000 tasks.
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": str(cores),
    }


def _local_settings(jars: str | None, memory: str | None, scratch: Path) -> dict[str, str]:
    versions = Versions.installed()
    machine.require_java(versions.spark)
    paths = find_jars(versions, jars)
    memory = memory or machine.heap_size(machine.memory_bytes())
    cores = machine.cores()
    log.info("Starting Spark on %d cores with a heap of %s", cores, memory)

    log_settings = scratch / "log4j2.properties"
    debug = bool(os.environ.get(DEBUG_VARIABLE))
    log_settings.write_text(_LOGGING.format(level="warn" if debug else "off"))
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")

    return {
        **_DELTA,
        **_ANYWHERE,
        **_one_machine(cores),
        "spark.master": f"local[{cores}]",
        "spark.app.name": "markuplake",
        "spark.driver.memory": memory,
        "spark.driver.extraClassPath": os.pathsep.join(map(str, paths)),
        "spark.driver.defaultJavaOptions": " ".join(
            [*_JAVA_OPTIONS, f"-Dlog4j2.configurationFile={log_settings.as_uri()}"]
        ),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.catalogImplementation": "in-memory",
        "spark.sql.warehouse.dir": (scratch / "warehouse").as_uri(),
        "spark.sql.artifact.isolation.enabled": "false",
    }
