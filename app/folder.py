"""A command's output folder. It replaces its own earlier files, and never anyone else's."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from markuplake.schemas.errors import ConfigError


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    command: str

    def require_ours(self, names: Iterable[str]) -> None:
        ours = self._written()
        if taken := [name for name in names if name not in ours and (self.path / name).exists()]:
            raise ConfigError(
                f"{self.path} already holds {taken[0]}, which no {self.command} wrote. "
                "Pass another --out."
            )

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """A path to write to. The file gets its name only once it is whole."""
        with self._explained():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self.path, prefix=".") as scratch:
                yield (part := Path(scratch, "part"))
                self._record({*self._written(), name})
                part.replace(self.path / name)

    def replace_all(self, texts: Mapping[str, str]) -> None:
        """Leaves these files, and none of the command's earlier ones."""
        self.require_ours(texts)
        with self._explained():
            self.path.mkdir(parents=True, exist_ok=True)
            before = self._written()
            self._record({*before, *texts})
            for name in before - texts.keys():
                (self.path / name).unlink(missing_ok=True)
            for name, text in texts.items():
                (self.path / name).parent.mkdir(exist_ok=True)
                (self.path / name).write_text(text, encoding="utf-8")
            self._record(texts)

    @property
    def _manifest(self) -> Path:
        return self.path / f".markuplake-{self.command}"

    def _record(self, names: Iterable[str]) -> None:
        self._manifest.write_text("\n".join(sorted(names)))

    def _written(self) -> set[str]:
        names = self._manifest.read_text().splitlines() if self._manifest.is_file() else []
        return {n for n in names if (self.path / n).resolve().is_relative_to(self.path.resolve())}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ConfigError(
                f"{self.path} cannot be written: {error.strerror or error}. Pass another --out."
            ) from None
