"""Finds the Delta jars: in a folder that the user names, in the cache, or by download.

Spark's own resolver is not used, because it ignores the mirror in the user's Maven settings.
"""

import base64
import hashlib
import logging
import os
import re
import shutil
import subprocess
import tempfile
import urllib.parse
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPException
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from xml.etree import ElementTree

from ...schemas.errors import SetupError, bullets
from ...schemas.secrets import remember

CENTRAL = "https://repo.maven.apache.org/maven2"

log = logging.getLogger("markuplake")


class DownloadError(Exception):
    """Why a jar could not be had."""


@dataclass(frozen=True)
class Artifact:
    group: str
    name: str
    version: str

    @property
    def file(self) -> str:
        return f"{self.name}-{self.version}.jar"

    @property
    def path(self) -> str:
        return f"{self.group.replace('.', '/')}/{self.name}/{self.version}/{self.file}"


@dataclass(frozen=True)
class Repository:
    url: str
    credentials: str | None = field(default=None, repr=False)

    def read(self, path: str) -> bytes:
        scheme, _, rest = self.url.rstrip("/").partition("://")
        login, _, address = rest.rpartition("@")
        request = urllib.request.Request(f"{scheme}://{address}/{path}")
        if credentials := self.credentials or urllib.parse.unquote(login):
            remember(credentials.partition(":")[2] or credentials)
            token = base64.b64encode(credentials.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        with urllib.request.urlopen(request, timeout=30) as response:
            return response.read()


def download(artifact: Artifact, folder: Path) -> Path:
    """Puts the jar into `folder`, whole or not at all."""
    log.info("Fetching %s, once", artifact.file)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            _fetch(artifact, Path(scratch))
            return (Path(scratch) / artifact.file).replace(folder / artifact.file)
    except (OSError, ValueError, HTTPException, ElementTree.ParseError) as error:
        raise DownloadError(str(error)) from None


def _fetch(artifact: Artifact, folder: Path) -> None:
    local = Path.home() / ".m2" / "repository" / artifact.path
    if local.is_file():
        shutil.copy(local, folder)
        return
    try:
        source = repository()
        content = source.read(artifact.path)
        published = source.read(f"{artifact.path}.sha1").decode()[:40].lower()
        if hashlib.sha1(content, usedforsecurity=False).hexdigest() != published:
            raise ValueError(f"{artifact.file} does not match its published checksum")
        (folder / artifact.file).write_bytes(content)
    except (OSError, ValueError, HTTPException):
        # Maven itself also knows encrypted passwords, proxies and Java's certificate store.
        if not _fetch_with_maven(artifact, folder):
            raise


def _fetch_with_maven(artifact: Artifact, folder: Path) -> bool:
    maven = shutil.which("mvn")
    if not maven:
        return False
    coordinates = f"{artifact.group}:{artifact.name}:{artifact.version}"
    command = [maven, "--batch-mode", "--quiet", "dependency:copy"]
    command += [f"-Dartifact={coordinates}", f"-DoutputDirectory={folder}"]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=300, check=False)
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def repository() -> Repository:
    """The mirror of Maven Central that the user has set up, or Central itself."""
    if url := os.environ.get("DEFAULT_ARTIFACT_REPOSITORY"):
        return Repository(url)
    settings = [ElementTree.parse(path) for path in _settings_files() if path.is_file()]
    mirrors = [m for tree in settings for m in tree.findall("{*}mirrors/{*}mirror")]
    servers = [s for tree in settings for s in tree.findall("{*}servers/{*}server")]
    # As in Maven, a mirror of exactly `central` wins over a pattern that covers it.
    for mirror in sorted(mirrors, key=lambda m: _text(m, "mirrorOf") != "central"):
        covers = {part.strip() for part in _text(mirror, "mirrorOf").split(",")}
        if covers & {"central", "*", "external:*"} and "!central" not in covers:
            logins = (
                f"{_text(server, 'username')}:{_text(server, 'password')}"
                for server in servers
                if _text(server, "id") == _text(mirror, "id")
            )
            return Repository(_text(mirror, "url"), next(logins, None))
    return Repository(CENTRAL)


def _settings_files() -> list[Path]:
    files = [Path.home() / ".m2" / "settings.xml"]
    if maven := shutil.which("mvn"):
        files.append(Path(maven).resolve().parent.parent / "conf" / "settings.xml")
    return files


def _text(element: ElementTree.Element, name: str) -> str:
    text = (element.findtext("{*}" + name) or "").strip()
    return re.sub(r"\$\{env\.(\w+)}", lambda match: os.environ.get(match[1], ""), text)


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
