"""Runs the command line, and kills all its processes once a given table has been written."""

import os
import signal
import sys

from markuplake.cli import main
from markuplake.lake.embedded.delta import EmbeddedDeltaTable
from markuplake.lake.jvm.delta import SparkDeltaTable
from markuplake.lake.store import writer


def dying(write):
    def wrapper(table, *arguments):
        version = write(table, *arguments)
        if table.name == sys.argv[1]:
            os.killpg(0, signal.SIGKILL)
        return version

    return wrapper


if __name__ == "__main__":
    writer._WRITES_AT_ONCE = 1
    for kind in (EmbeddedDeltaTable, SparkDeltaTable):
        for name in ("replace", "replace_partition", "append"):
            setattr(kind, name, dying(getattr(kind, name)))
    main(sys.argv[2:])
