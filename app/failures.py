"""Finds, inside an engine's long exceptions, the failures that a user can put right."""

import re

from markuplake.lake.machine import DEBUG_VARIABLE
from markuplake.schemas import errors
from markuplake.schemas.errors import LakeError, LimitError, MarkuplakeError, SetupError
from markuplake.schemas.secrets import redact

_OURS = re.compile(r"^\s*markuplake\.schemas\.errors\.(\w+): (.+)", re.MULTILINE)
_INTACT = "Each job's last complete results are intact."
_KNOWN: dict[str, tuple[type[MarkuplakeError], str]] = {
    "No space left on device|Disk quota exceeded|File too large": (
        LakeError,
        f"A disk is full. {_INTACT} Free space under the lake and in the scratch folder (TMPDIR, "
        "or spark.local.dir on Apache Spark), then run again.",
    ),
    "Permission denied|Read-only file system|Operation not permitted|Mkdirs failed|AccessDenied": (
        LakeError,
        f"A file cannot be read or written. {_INTACT} Check the permissions of the lake and the "
        "inputs, or pass another --lake.",
    ),
    "Resources exhausted|Not enough memory to continue|Failed to allocate additional": (
        LimitError,
        f"A step needs more memory than the embedded engine was given. {_INTACT} Set "
        "engine: spark, which can put any step on disk, or keep engine: embedded and raise "
        "spark.memory.",
    ),
    "OutOfMemoryError|MemoryError": (
        LimitError,
        f"The job ran out of memory. {_INTACT} Raise spark.memory in the config, or the executors' "
        "memory on a cluster.",
    ),
    "FILE_NOT_EXIST|DELTA_FILE_NOT_FOUND|Object at location .* not found": (
        LakeError,
        "A data file is gone, as happens to an old version of a table after VACUUM. Run the job "
        "again with --force.",
    ),
    "find the data source: delta|DELTA_CONFIGURE_SPARK_SESSION|plugin class.*DeltaCatalog": (
        SetupError,
        "This Spark session has no Delta. Give spark-submit the Delta jars with --jars, or let "
        "markuplake start Spark itself.",
    ),
    "ModuleNotFoundError|Cannot run program|PYTHON_VERSION_MISMATCH": (
        SetupError,
        "The executors' Python does not match this one, or lacks a library. Point PYSPARK_PYTHON "
        "at one of the same version that has markuplake's requirements, and ship markuplake itself "
        "with conf/submit.sh.",
    ),
    "NoSuchBucket|UnknownStoreException|(Container|Filesystem)NotFound|bucket does not exist": (
        LakeError,
        "The bucket or container does not exist. Check its name and the endpoint, or create it.",
    ),
    "InvalidAccessKeyId|SignatureDoesNotMatch|NoAuthWithAWSException|AuthenticationFailed": (
        LakeError,
        "The store did not accept the credentials. Give them under the config's spark.conf, and "
        "pass that config with --config to the commands that take a lake.",
    ),
    "No FileSystem for scheme|ClassNotFoundException: Class org.apache.hadoop.fs": (
        LakeError,
        "Spark has no connector for this kind of URI. Run on a cluster that has one, or add it "
        "with spark.jars.packages under the config's spark.conf.",
    ),
}


def explain(error: Exception) -> MarkuplakeError | None:
    """The error in a user's terms, or None if it looks like a fault in markuplake."""
    if isinstance(error, MarkuplakeError):
        return error
    text = f"{type(error).__name__}: {_text(error)}"
    if raised := _OURS.search(text):
        return getattr(errors, raised[1], MarkuplakeError)(raised[2])
    for pattern, (kind, message) in _KNOWN.items():
        if line := re.search(rf".*({pattern}).*", text):
            return kind(f"{message} The system said: {line[0].strip()[-300:]}")
    return None


def describe(error: Exception) -> str:
    if explained := explain(error):
        return str(explained)
    cause = " ".join(_text(error).strip().splitlines()[:2])[:600]
    return (
        f"markuplake failed unexpectedly ({type(error).__name__}: {cause}). {_INTACT} Set "
        f"{DEBUG_VARIABLE}=1 to see the traceback, and include it if you report this."
    )


def _text(error: Exception) -> str:
    try:
        return redact(str(error))
    except Exception:  # a Java error asks the JVM for its text, and the JVM may be dead
        return "Spark has stopped"
