"""Spark's and Hadoop's own servers, listening on loopback only."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pyspark

from markuplake.lake.jvm.jars import Artifact, Versions, download, find_jars
from tests.conftest import OWN_TO_A_SESSION, QUICK_JVM

ROOT = Path(__file__).parents[2]
SPARK = Path(pyspark.__file__).parent
HOST = "127.0.0.1"

_SERVER = "org.apache.hadoop.yarn.server"
_FIFO = f"{_SERVER}.resourcemanager.scheduler.fifo.FifoScheduler"
_YARN = [
    Artifact("org.apache.hadoop", "hadoop-client-minicluster", "3.5.0"),
    *(
        Artifact("org.bouncycastle", f"bc{part}-jdk18on", "1.82")
        for part in ("prov", "pkix", "util")
    ),
]


def environment(**more):
    """For a process with a Spark of its own."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(OWN_TO_A_SESSION)}
    own = {"SPARK_HOME": str(SPARK), "SPARK_LOCAL_IP": HOST, "MARKUPLAKE_ENGINE": "auto"}
    return inherited | own | more


def settings(values):
    return [word for key, value in values.items() for word in ("--conf", f"{key}={value}")]


def submit_options(master, python):
    return [
        "--master",
        master,
        *settings(
            {
                "spark.pyspark.python": python,
                "spark.ui.enabled": "false",
                "spark.sql.shuffle.partitions": 3,
                "spark.driver.extraJavaOptions": QUICK_JVM,
                "spark.executor.extraJavaOptions": QUICK_JVM,
            }
        ),
    ]


@contextmanager
def standalone(folder):
    """A master and two workers. Gives the master's URL and a function listing the executors."""
    port = _free_port()
    url = f"spark://{HOST}:{port}"
    daemon = [SPARK / "bin" / "spark-class"]
    address = ["--host", HOST, "--webui-port", "0"]
    options = {"SPARK_DAEMON_JAVA_OPTS": f"{QUICK_JVM} -Dspark.master.rest.enabled=false"}
    with ExitStack() as stack:
        master = [*daemon, "org.apache.spark.deploy.master.Master", *address, "--port", port]
        stack.enter_context(_server(master, folder / "master", port, **options))
        workers = []
        for name in ("worker1", "worker2"):
            port = _free_port()
            size = ["--cores", 1, "--memory", "2g", "--work-dir", folder / name, "--port", port]
            worker = [*daemon, "org.apache.spark.deploy.worker.Worker", *address, *size, url]
            workers.append(stack.enter_context(_server(worker, folder / name, port, **options)))
        yield url, lambda: [child for w in workers for child in psutil.Process(w.pid).children()]


@contextmanager
def connect_server(folder, python):
    """A Spark Connect server with Delta and a Hive metastore. Gives its URL."""
    port = _free_port()
    jars = os.pathsep.join(map(str, find_jars(Versions.installed())))
    command = [SPARK / "bin" / "spark-submit", *submit_options("local[2]", python)]
    command += ["--driver-memory", "6g", "--driver-class-path", jars]
    command += settings(
        {
            "spark.connect.grpc.binding.address": HOST,
            "spark.connect.grpc.binding.port": port,
            "spark.log.level": "ERROR",
            "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
            "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
            "spark.sql.catalogImplementation": "hive",
            "spark.sql.warehouse.dir": folder / "warehouse",
            "spark.sql.codegen.cache.maxEntries": 5000,
            "spark.databricks.delta.snapshotPartitions": 1,
        }
    )
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    with _server([*command, "spark-internal"], folder, port, PYSPARK_PYTHON=str(python)):
        yield f"sc://{HOST}:{port}"


@contextmanager
def yarn(folder):
    """A ResourceManager and a NodeManager. Gives the folder for HADOOP_CONF_DIR."""
    store = ROOT / "build" / "yarn"
    jars = [store / a.file if (store / a.file).exists() else download(a, store) for a in _YARN]
    services = ["", "scheduler.", "resource-tracker.", "admin.", "webapp."]
    names = [f"resourcemanager.{service}address" for service in services]
    names += [f"nodemanager.{service}address" for service in ("", "localizer.", "webapp.")]
    ports = {name: _free_port() for name in names}
    site = {name: f"{HOST}:{port}" for name, port in ports.items()} | {
        "resourcemanager.scheduler.class": _FIFO,
        "resourcemanager.am.max-attempts": 1,
        "nodemanager.hostname": HOST,
        "nodemanager.local-dirs": folder / "local",
        "nodemanager.log-dirs": folder / "logs",
        "nodemanager.vmem-check-enabled": "false",
        "nodemanager.pmem-check-enabled": "false",
        "nodemanager.disk-health-checker.enable": "false",
        "nodemanager.env-whitelist": "JAVA_HOME,PATH,LANG,SPARK_LOCAL_IP",
    }
    conf = folder / "conf"
    for name in ("cluster", "node", "static", "yarn"):
        (conf / "webapps" / name).mkdir(parents=True)
    lines = (
        f"<property><name>yarn.{k}</name><value>{v}</value></property>" for k, v in site.items()
    )
    (conf / "yarn-site.xml").write_text(f"<configuration>{''.join(lines)}</configuration>")
    java = Path(shutil.which("java")).resolve()
    path = os.pathsep.join(map(str, [conf, *jars, SPARK / "jars" / "*"]))
    command = [java, *QUICK_JVM.split(), "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", path]
    with ExitStack() as stack:
        for name in ("ResourceManager", "NodeManager"):
            port = ports[f"{name.lower()}.address"]
            server = [*command, f"{_SERVER}.{name.lower()}.{name}"]
            stack.enter_context(
                _server(server, folder / name, port, JAVA_HOME=str(java.parents[1]))
            )
        yield conf


@contextmanager
def _server(command, folder, port, **variables):
    folder.mkdir(exist_ok=True)
    log = folder / "server.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=environment(**variables),
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        deadline = time.monotonic() + 180
        while not _is_open(port):
            assert process.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.3)
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _free_port():
    with socket.socket() as listener:
        listener.bind((HOST, 0))
        return listener.getsockname()[1]


def _is_open(port):
    with socket.socket() as client:
        return client.connect_ex((HOST, port)) == 0
