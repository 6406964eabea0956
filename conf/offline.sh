#!/usr/bin/env bash
# Gathers into a folder all that a machine with no network needs: wheels and the Delta jars.
# Run it on a connected machine with the same kind of system and the same Python version.
#
#   conf/offline.sh FOLDER [pip options and requirements, such as "pyspark==3.5.*"]
set -euo pipefail

kit="${1:?Usage: offline.sh FOLDER [pip options]}"
shift
if [[ -n "$(ls -A "$kit" 2>/dev/null)" ]]; then
    echo "Error: $kit is not empty, and old wheels would mix with new. Name a new folder." >&2
    exit 1
fi
checkout="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
trial="$(mktemp -d)"
trap 'rm -rf "$trial"' EXIT

"${PYTHON:-python3}" -m venv "$trial"
"$trial/bin/python" -m pip wheel --quiet --wheel-dir "$kit/wheels" "${checkout}[local]" "$@"
# Installing from the folder alone shows that it is complete, and tells which jars go with it.
"$trial/bin/python" -m pip install --quiet --no-compile --no-index --find-links "$kit/wheels" \
    "markuplake[local]"
mkdir "$kit/jars"
"$trial/bin/python" -P - "$kit/jars" <<'PYTHON'
import shutil
import sys

from markuplake import MarkuplakeError
from markuplake.lake.jvm.jars import Versions, find_jars

try:
    for jar in find_jars(Versions.installed()):
        shutil.copy(jar, sys.argv[1])
except MarkuplakeError as error:
    sys.exit(f"Error: {error}")
PYTHON
echo "Copy $kit to the other machine, and follow \"No network\" in docs/deployment.md."
