"""What Spark's event log says of a run."""

import json
from collections import Counter

_METRICS = {
    "shuffle.write.bytesWritten": "shuffled",
    "input.recordsRead": "read",
    "resultSize": "returned",
    "executorCpuTime": "cpu",
}


def settings(folder):
    folder.mkdir()
    off = dict.fromkeys(["spark.eventLog.compress", "spark.eventLog.rolling.enabled"], "false")
    return {"spark.eventLog.enabled": "true", "spark.eventLog.dir": str(folder), **off}


def _stages(folder):
    if not any(folder.iterdir()):  # the embedded engine keeps no such log
        return
    with next(folder.glob("local-*")).open() as log:
        for line in log:
            if line.startswith('{"Event":"SparkListenerStageCompleted"'):
                stage = json.loads(line)["Stage Info"]
                metrics = {metric["Name"]: metric["Value"] for metric in stage["Accumulables"]}
                for name, short in _METRICS.items():
                    stage[short] = int(metrics.get(f"internal.metrics.{name}", 0))
                if not any(rdd["Name"] == "FileScanRDD" for rdd in stage["RDD Info"]):
                    stage["read"] = 0
                yield stage


def totals(folder):
    """Bytes shuffled and returned to the driver, and rows read from files."""
    found = Counter()
    for stage in _stages(folder):
        found.update({name: stage[name] for name in _METRICS.values()})
    return found


def profile(folder, since):
    """A line for each stage of half a second or more."""
    for stage in _stages(folder):
        start, end = (stage[f"{name} Time"] / 1000 - since for name in ("Submission", "Completion"))
        if start > 0 and end - start >= 0.5:
            yield (
                f"{start:5.1f} to {end:5.1f} s: {stage['cpu'] / 1e9:4.1f} processor s in the JVM, "
                f"{stage['read']:,} rows read, {stage['shuffled'] / 1e6:.0f} MB shuffled"
            )
