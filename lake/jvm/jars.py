"""Finds the Delta jars: in a folder that the user names, in the cache, or by download."""

import os
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from ...schemas.errors import SetupError, bullets
from .maven import Artifact, DownloadError, download

JARS_VARIABLE = "MARKUPLAKE_JARS"

_DELTA_FOR: dict[tuple[int, ...], str] = {
    (3, 5): "3.3.2",
    (4, 0): "4.0.0",
    (4, 1): "4.4.1",
    (4, 2): "4.4.1",
}


@dataclass(frozen=True)
class Versions:
    spark: str
    delta: str

    @classmethod
    def installed(cls) -> "Versions":
        try:
            return cls(version("pyspark"), version("delta-spark"))
        except PackageNotFoundError as error:
            raise SetupError(
                f"The package {error.name} is not installed, and Spark cannot start on this "
                "machine without it. In the checkout, run: pip install '.[local]'"
            ) from None

    @classmethod
    def for_spark(cls, spark: str) -> "Versions":
        """The pair for a Spark that was not installed with pip, such as a cluster's."""
        with suppress(SetupError):
            if _minor((own := cls.installed()).spark) == _minor(spark):
                return cls(spark, own.delta)
        if _minor(spark) not in _DELTA_FOR:
            raise SetupError(
                f"markuplake knows no Delta release for Spark {spark}. Use Spark 3.5 to 4.2, or "
                "give spark-submit the Delta jars yourself with --jars."
            )
        return cls(spark, _DELTA_FOR[_minor(spark)])

    def artifacts(self) -> list[Artifact]:
        spark, delta = _minor(self.spark), _minor(self.delta)
        scala = "2.13" if spark >= (4, 0) else "2.12"
        # From Delta 4.1 on, there is one jar for each minor release of Spark.
        suffix = f"_{spark[0]}.{spark[1]}_{scala}" if delta >= (4, 1) else f"_{scala}"
        names = (f"delta-spark{suffix}", "delta-storage")
        return [Artifact("io.delta", name, self.delta) for name in names]


def _minor(release: str) -> tuple[int, ...]:
    return tuple(map(int, release.split(".")[:2]))


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "markuplake" / "jars"


def find_jars(versions: Versions, folder: str | None = None) -> list[Path]:
    """The paths of the jars, downloading into the cache any that is not on this machine."""
    folder = folder or os.environ.get(JARS_VARIABLE)
    places = [*([Path(folder).expanduser()] if folder else []), cache_folder()]
    artifacts = versions.artifacts()
    paths = []
    for artifact in artifacts:
        present = [path for place in places if (path := place / artifact.file).is_file()]
        try:
            paths.append(present[0].resolve() if present else download(artifact, cache_folder()))
        except DownloadError as error:
            raise SetupError(_instructions(artifacts, places, error)) from None
    return paths


def _instructions(artifacts: list[Artifact], places: list[Path], error: DownloadError) -> str:
    return bullets(
        f"The Delta jars are not in {' or '.join(map(str, places))}, and downloading them failed "
        f"({error}). Copy these files from a Maven repository into that folder, or into another "
        f"that you name in {JARS_VARIABLE} or the config key spark.jars:",
        (artifact.path for artifact in artifacts),
    )
