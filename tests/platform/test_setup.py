import hashlib
import threading
from contextlib import nullcontext
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from markuplake.failures import describe
from markuplake.lake import machine
from markuplake.lake.jvm.jars import Versions, cache_folder, find_jars, repository
from markuplake.schemas.errors import SetupError

VERSIONS = Versions("4.2.0", "4.4.1")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A home whose Maven settings name a local mirror, which is returned as a folder."""
    served = tmp_path / "mirror"
    for artifact in VERSIONS.artifacts():
        jar = served / artifact.path
        jar.parent.mkdir(parents=True)
        jar.write_text(artifact.name)
        jar.with_suffix(".jar.sha1").write_text(hashlib.sha1(jar.read_bytes()).hexdigest())
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served)
    )
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    (tmp_path / ".m2").mkdir()
    (tmp_path / ".m2" / "settings.xml").write_text(
        "<settings><mirrors><mirror><id>lab</id><mirrorOf>*</mirrorOf>"
        f"<url>http://127.0.0.1:{server.server_port}</url></mirror></mirrors></settings>"
    )
    for name in ("XDG_CACHE_HOME", "MARKUPLAKE_JARS", "DEFAULT_ARTIFACT_REPOSITORY"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {"HOME": tmp_path, "PATH": tmp_path, "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, str(value))
    yield served
    server.shutdown()
    server.server_close()


def test_jar_names_follow_the_versions():
    assert VERSIONS.artifacts()[0].file == "delta-spark_4.2_2.13-4.4.1.jar"
    assert Versions("3.5.6", "3.3.2").artifacts()[0].file == "delta-spark_2.12-3.3.2.jar"


def test_jars_come_from_a_named_folder_then_the_cache_then_the_mirror(mirror, tmp_path):
    fetched = find_jars(VERSIONS)
    assert [jar.read_text() for jar in fetched] == [a.name for a in VERSIONS.artifacts()]
    mirror.rename(tmp_path / "gone")
    assert find_jars(VERSIONS) == fetched
    own = tmp_path / fetched[0].name
    own.touch()
    assert find_jars(VERSIONS, str(tmp_path)) == [own, fetched[1]]


def test_a_damaged_download_is_not_kept_and_the_message_says_what_to_put_where(mirror):
    (mirror / VERSIONS.artifacts()[0].path).write_text("a proxy's error page")
    with pytest.raises(SetupError, match=r"(?s)checksum.*MARKUPLAKE_JARS.*delta-storage-4.4.1.jar"):
        find_jars(VERSIONS)
    assert not list(cache_folder().iterdir())


def fake_java(home, version):
    java = home / "bin" / "java"
    java.parent.mkdir()
    java.write_text(f"#!/bin/sh\necho 'openjdk version \"{version}\"' >&2\n")
    java.chmod(0o755)


@pytest.mark.parametrize(("version", "message"), [(None, "not found"), ("1.8.0", "is Java 8")])
def test_a_missing_or_old_java_gets_advice(tmp_path, monkeypatch, version, message):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    if version:
        fake_java(tmp_path, version)
    with pytest.raises(SetupError, match=f"{message}.*Java 17"):
        machine.require_java()


@pytest.mark.parametrize(
    ("spark", "java", "works"),
    [("3.5.3", 17, True), ("3.5.3", 21, False), ("4.1.0", 25, False), ("4.2.0", 25, True)],
)
def test_java_must_suit_the_release_of_spark(tmp_path, monkeypatch, spark, java, works):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    fake_java(tmp_path, f"{java}.0.1")
    with nullcontext() if works else pytest.raises(SetupError, match="supports Java 17"):
        machine.require_java(spark)


def test_a_mirrors_password_is_sent_and_never_shown(mirror, monkeypatch):
    address = repository().url.removeprefix("http://")
    monkeypatch.setenv("DEFAULT_ARTIFACT_REPOSITORY", f"http://me:telltale@{address}/none")
    with pytest.raises(SetupError, match="404") as refusal:
        find_jars(VERSIONS)
    assert "telltale" not in str(refusal.value)
    monkeypatch.setenv("DEFAULT_ARTIFACT_REPOSITORY", f"http://me:telltale@{address}")
    assert len(find_jars(VERSIONS)) == 2


def test_the_heap_follows_the_machine():
    assert [machine.heap_size(gb << 30) for gb in (1, 16)] == ["1024m", "8192m"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Job aborted\nCaused by: java.io.IOException: No space left on device", "A disk is full"),
        ("java.lang.OutOfMemoryError: Java heap space", "spark.memory"),
        ("Traceback\nmarkuplake.schemas.errors.LimitError: Too many. Use fewer.", "Too many."),
        ("org.apache.hadoop.fs.s3a.UnknownStoreException: s3a://lab", "bucket or container"),
        ("something new", "MARKUPLAKE_DEBUG=1"),
    ],
)
def test_causes_are_found_inside_sparks_errors(text, expected):
    message = describe(RuntimeError(text))
    assert expected in message
    assert "Traceback" not in message
