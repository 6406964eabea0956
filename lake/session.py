"""Chooses the engine, and gives its session."""

import logging
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal, cast, get_args

from ..schemas.errors import ConfigError, SetupError, suggest
from ..schemas.secrets import remember_in
from .embedded import server
from .jvm import session as jvm
from .machine import DEBUG_VARIABLE, require_java, spark_is_provided

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Engine = Literal["auto", "embedded", "spark"]
ENGINE_VARIABLE = "MARKUPLAKE_ENGINE"

_INSTALL_EMBEDDED = 'pip install "markuplake[embedded]"'
_INSTALL_BOTH = 'pip uninstall pyspark-client, then pip install "markuplake[local]"'

log = logging.getLogger("markuplake")


def spark_session(
    *,
    engine: Engine | None = None,
    jars: str | None = None,
    memory: str | None = None,
    conf: Mapping[str, str] | None = None,
) -> "SparkSession":
    """The running session, or a new one that reads and writes Delta tables.

    Args:
        engine: `"embedded"` for Sail in this process, which needs no Java; `"spark"` for Apache
            Spark; `"auto"` for the embedded engine where it is installed. If neither this nor
            `MARKUPLAKE_ENGINE` is set: Apache Spark where it can be had, and otherwise embedded.
        jars: A folder that holds the Delta jars, for a local Apache Spark.
        memory: What a new local engine may use, such as `"8g"`; half the machine's if unset.
        conf: Spark settings for a new session.

    Returns:
        The session, which the methods' functions take from their DataFrames.

    Raises:
        MarkuplakeError: If the engine is not installed, or the other one is running. PySpark
            allows a process one kind of session at a time.

    Example:
        >>> import markuplake
        >>> spark = markuplake.spark_session(engine="auto")
        >>> spark.range(3).count()
        3
    """
    wanted = engine or engine_from_environment()
    if wanted is None:
        is_only_one = not (_jvm_installed() and _has_java()) and _embedded_installed()
        wanted = "auto" if is_only_one or _is_running() else "spark"
    needs = ["the Delta jars were named"] if jars and engine == "auto" else []
    return open_session(wanted, needs, jars=jars, memory=memory, conf=conf)


def open_session(
    engine: Engine,
    needs_spark: Sequence[str] = (),
    *,
    jars: str | None = None,
    memory: str | None = None,
    conf: Mapping[str, str] | None = None,
) -> "SparkSession":
    """As `spark_session`. `needs_spark` lists what keeps `auto` from the embedded engine."""
    remember_in(conf)
    chosen = choose_engine(engine, needs_spark)
    _quieten_pyspark()
    if active := _active_session():
        return active
    if chosen == "embedded":
        return server.start(memory, conf or {})
    if engine == "auto" and not spark_is_provided():
        reasons = [*needs_spark, "the embedded engine is not installed"]
        log.info("Using Apache Spark, because %s", reasons[0])
    return jvm.start(jars, memory, conf or {})


def choose_engine(engine: Engine, needs_spark: Sequence[str] = ()) -> Engine:
    """`embedded` or `spark`, or an error if the one that is needed cannot be had. Starts none."""
    _check_name(engine, "engine")
    require_pyspark()
    if _is_running():
        running: Engine = "embedded" if server.running() else "spark"
        if engine not in ("auto", running):
            raise SetupError(
                f"The engine {engine} was asked for, but this process already has a session of the "
                f"engine {running}, and can have only one. Ask for auto, or stop that session."
            )
        return running
    if engine == "embedded" and not _embedded_installed():
        fix = 'pip install --upgrade "markuplake[local]"' if _version("pyspark") else None
        raise SetupError(
            f"The embedded engine needs pysail, deltalake and PySpark {server.CLIENT}, and they "
            f"are not all installed. Run: {fix or _INSTALL_EMBEDDED}"
        )
    if engine == "embedded" or (engine == "auto" and _embedded_installed() and not needs_spark):
        return "embedded"
    if not _jvm_installed():
        why = f" It is needed because {needs_spark[0]}." if needs_spark else ""
        raise SetupError(
            f"Apache Spark with Delta is not installed.{why} For both engines, install Java and "
            f"run {_INSTALL_BOTH}. Or pass --engine embedded."
        )
    return "spark"


def engine_from_environment() -> Engine | None:
    if name := os.environ.get(ENGINE_VARIABLE):
        _check_name(name, ENGINE_VARIABLE)
    return cast(Engine | None, name or None)


def engine_name(spark: "SparkSession") -> str:
    """The session's engine and its version, as `runs.engine` has them."""
    return f"embedded {version('pysail')}" if server.of(spark) else f"spark {spark.version}"


@cache
def require_pyspark() -> None:
    if find_spec("pyspark") is None:
        raise SetupError(
            f"No engine is installed. Run {_INSTALL_EMBEDDED} for the one that needs no Java, or "
            'pip install "markuplake[local]" for Apache Spark as well.'
        )
    whole, client = _version("pyspark"), _version("pyspark-client")
    if whole and client:
        clash = (
            f"Both pyspark {whole} and pyspark-client {client} are installed, and each overwrites "
            "the other's files. Run pip uninstall pyspark pyspark-client, then install "
            "markuplake[embedded] or markuplake[local], but not both."
        )
        if whole != client:
            raise SetupError(clash)
        log.warning(clash)


def _check_name(name: str, where: str) -> None:
    if name not in get_args(Engine):
        raise ConfigError(
            f"{where}: there is no engine '{name}'. {suggest(name, get_args(Engine))}"
        )


def _is_running() -> bool:
    return _active_session() is not None or spark_is_provided()


def _active_session() -> "SparkSession | None":
    if embedded := server.running():
        return embedded.session
    if "pyspark.sql" not in sys.modules:
        return None
    from pyspark.sql import SparkSession

    return SparkSession.getActiveSession()


def _embedded_installed() -> bool:
    client = _version("pyspark-client") or _version("pyspark") or ""
    return client.startswith(f"{server.CLIENT}.") and all(map(find_spec, server.MODULES))


def _jvm_installed() -> bool:
    return bool(_version("pyspark") and _version("delta-spark"))


def _has_java() -> bool:
    try:
        require_java()
    except SetupError:
        return False
    return True


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _quieten_pyspark() -> None:
    # Errors reach the user as exceptions. These loggers would print each a second time, as JSON,
    # even those that markuplake expects, as when it asks whether a table exists.
    if find_spec("pyspark.logger"):
        from pyspark.logger import PySparkLogger

        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = not os.environ.get(DEBUG_VARIABLE)
    # Windows over a whole table are used only on short ones, such as the list of firms.
    warnings.filterwarnings("ignore", "WARN WindowExpression")
