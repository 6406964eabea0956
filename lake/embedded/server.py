"""Starts Sail in this process, and connects a Spark session to it."""

import atexit
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import reduce, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...schemas.errors import ConfigError, SetupError
from .. import machine
from .paths import Aliases
from .privacy import PrivateFolder, close_port
from .workers import Workers

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

CLIENT = "4.2"
"""The release of PySpark that has been tested as Sail's client."""
MODULES = ("pysail", "deltalake", "grpc", "grpc_status", "threadpoolctl")

_CHECKPOINTS = "checkpoints"
_SLICE = 16 << 20
_NEVER = 2**31 - 1
_CHANNEL = [
    # The connection cannot be made again once the port is closed, so it must not be dropped.
    ("grpc.client_idle_timeout_ms", _NEVER),
    ("grpc.enable_http_proxy", 0),
    ("grpc.max_receive_message_length", _NEVER),
    # Errors arrive as metadata, and one with a Python traceback is over the default of 8 KB.
    ("grpc.max_metadata_size", 2**24),
]

log = logging.getLogger("markuplake")


@dataclass
class Embedded:
    """A running embedded engine."""

    session: "SparkSession"
    server: Any
    folder: PrivateFolder
    aliases: Aliases
    workers: Workers
    _kept: list[object] = field(default_factory=list)

    def keep(self, stored: object) -> None:
        """Holds on to stored rows, which a view may still read when Python has forgotten them."""
        self._kept.append(stored)

    @contextmanager
    def forgetting(self) -> Iterator[None]:
        """Removes, at the end, what was stored meanwhile."""
        # Sail itself removes checkpoints only when the session ends.
        checkpoints = self.folder.path / _CHECKPOINTS
        before, earlier = len(self._kept), set(checkpoints.glob("*/*"))
        try:
            yield
        finally:
            del self._kept[before:]
            for checkpoint in set(checkpoints.glob("*/*")) - earlier:
                shutil.rmtree(checkpoint, ignore_errors=True)

    def stop(self) -> None:
        self._kept.clear()
        self.workers.stop()
        with suppress(Exception):
            self.session.stop()
        with suppress(Exception):
            self.server.stop()
        self.aliases.remove()
        self.folder.remove()


_running: Embedded | None = None


def running() -> Embedded | None:
    """The engine of this process, unless there is none or its session has been stopped."""
    global _running
    if _running and _running.session.is_stopped:  # type: ignore[attr-defined]
        _running.stop()
        _running = None
    return _running


def of(spark: "SparkSession") -> Embedded | None:
    """The embedded engine behind the session, or None if it is Apache Spark's."""
    return _running if _running and _running.session is spark else None


def start(memory: str | None, conf: Mapping[str, str]) -> "SparkSession":
    global _running
    # These come first, so that the port is not open while they load.
    from pysail.spark import SparkConnectServer
    from pyspark.sql.connect.session import SparkSession  # noqa: F401

    limit = _bytes(memory or machine.heap_size(machine.memory_bytes()))
    folder = PrivateFolder.create(Path(tempfile.gettempdir()).absolute())
    aliases = Aliases(folder)
    with _environment(_settings(aliases.of(folder.path), limit)):
        server = SparkConnectServer("127.0.0.1", 0)
        server.start()
    port = server.listening_address[1]  # type: ignore[index]
    engine = Embedded(_connect(port), server, folder, aliases, Workers(machine.cores() - 1))
    try:
        engine.session.conf.set("spark.sql.session.timeZone", "UTC")
        close_port(port, folder.path)
        engine.session.conf.set("spark.python.sql.dataFrameDebugging.enabled", "false")
        for key, value in conf.items():
            engine.session.conf.set(key, value)
    except Exception as error:
        engine.stop()
        raise SetupError(f"The embedded engine did not start: {error}") from error
    atexit.register(engine.stop)
    _running = engine
    return engine.session


def _settings(folder: Path, memory: int) -> dict[str, str]:
    (spills := folder / "spills").mkdir()
    return {
        "RUST_LOG": "warn" if os.environ.get(machine.DEBUG_VARIABLE) else "off",
        "SAIL_MODE": "local",
        # Sorts and aggregates spill to disk at the limit. A join that passes it fails.
        "SAIL_RUNTIME__MEMORY_POOL__TYPE": "fair",
        "SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE": str(memory),
        "SAIL_RUNTIME__TEMPORARY_FILES__PATHS": json.dumps([str(spills)], ensure_ascii=False),
        "SAIL_RUNTIME__TEMPORARY_FILES__MAX_SIZE": str(2**50),
        # Plans of hundreds of steps are resolved by recursion.
        "SAIL_RUNTIME__STACK_SIZE": str(64 << 20),
        "SAIL_EXECUTION__CHECKPOINT__PATH": (folder / _CHECKPOINTS).as_uri(),
        "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(max(machine.cores(), 2)),
        # Each batch that reaches Python costs a call, and the default is 8,192 rows.
        "SAIL_EXECUTION__BATCH_SIZE": "32768",
        # A session would expire after 15 idle minutes, as over lunch in a notebook.
        "SAIL_SPARK__SESSION_TIMEOUT_SECS": str(365 * 86400),
    }


def _connect(port: int) -> Any:
    from pyspark.sql.connect.client import DefaultChannelBuilder
    from pyspark.sql.connect.session import SparkSession

    os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"  # by which PySpark's functions know their kind
    channel = DefaultChannelBuilder(f"sc://127.0.0.1:{port}", _CHANNEL)
    session = SparkSession.builder.channelBuilder(channel).create()
    # Both are for networks that fail. Here they would cost calls, and hide a failure for minutes.
    session.client.disable_reattachable_execute()
    session.client.set_retry_policies([])
    session.createDataFrame = _in_slices(session.createDataFrame)  # type: ignore[method-assign]
    return session


def _in_slices(create: Callable[..., Any]) -> Callable[..., Any]:
    """`createDataFrame` for pandas and Arrow data of any size. Sail takes 128 MB a message."""
    import pandas as pd
    import pyarrow as pa

    @wraps(create)
    def sliced(data: Any, schema: Any = None, *more: Any, **keys: Any) -> Any:
        is_large = isinstance(data, pd.DataFrame) and data.memory_usage(deep=True).sum() > _SLICE
        rows = pa.Table.from_pandas(data, preserve_index=False) if is_large else data
        if not isinstance(rows, pa.Table) or rows.nbytes <= _SLICE:
            return create(data, schema, *more, **keys)
        step = max(1, rows.num_rows * _SLICE // rows.nbytes)
        slices = (create(rows.slice(at, step), schema) for at in range(0, rows.num_rows, step))
        return reduce(lambda one, other: one.union(other), [s.localCheckpoint() for s in slices])

    return sliced


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Sail reads its settings from the environment as it starts. Those of the user prevail."""
    added = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def _bytes(size: str) -> int:
    number, unit = size[:-1], size[-1:].lower()
    if not (number.isdigit() and unit in tuple("kmgt")):
        raise ConfigError(f"memory should be a size such as 8g or 512m, but is {size!r}.")
    return int(number) << 10 * (1 + "kmgt".index(unit))
