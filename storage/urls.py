"""Places in an object store or behind any other fsspec URL, with the few methods of a `Path`.

An object store has neither folders nor a rename. A "folder" is there if anything is below it, and
writing one object is atomic. Credentials and endpoints come from fsspec's own configuration, in
each process.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from storage.errors import InputError

# Listings go stale at once, since workers write beside the driver.
OPTIONS = {"use_listings_cache": False}


@dataclass(frozen=True)
class Url:
    text: str

    def __str__(self) -> str:
        return self.text

    def __truediv__(self, name: str) -> "Url":
        return Url(f"{self.text}/{name}") if name else self

    @property
    def name(self) -> str:
        return self.text.rpartition("/")[2]

    @property
    def parent(self) -> "Url":
        above = self.text.rpartition("/")[0]
        return self if above.endswith(":/") else Url(above)

    @property
    def is_shared(self) -> bool:
        """Whether another process could find the same thing there."""
        return not self.text.startswith("memory://")

    def with_name(self, name: str) -> "Url":
        return Url(self.text.removesuffix(self.name) + name)

    def exists(self) -> bool:
        # Unlike fsspec's `exists`, this does not take a refusal or a lost connection for absence.
        with suppress(FileNotFoundError), self._reaching() as (files, path):
            return bool(files.info(path))
        return False

    def is_dir(self) -> bool:
        return self.exists() and not self.is_file()

    def is_file(self) -> bool:
        with suppress(FileNotFoundError), self._reaching() as (files, path):
            return files.info(path)["type"] == "file"
        return False

    def iterdir(self) -> list["Url"]:
        with suppress(FileNotFoundError), self._reaching() as (files, path):
            found = (name.rstrip("/") for name in files.ls(path, detail=False))
            return [self / name.rpartition("/")[2] for name in found if name != path]
        return []

    def glob(self, pattern: str) -> list["Url"]:
        return [member for member in self.iterdir() if fnmatchcase(member.name, pattern)]

    def files(self) -> list[str]:
        """The names of all the objects below, from here."""
        with self._reaching() as (files, path):
            return [name.removeprefix(path).lstrip("/") for name in files.find(path)]

    def read_bytes(self) -> bytes:
        with self._reaching() as (files, path):
            return files.cat_file(path)

    def write_bytes(self, data: bytes) -> None:
        with self._reaching() as (files, path):
            try:
                files.pipe_file(path, data)
            except FileNotFoundError:
                # Some protocols do have folders. A bucket is never made.
                if self.parent.parent == self.parent or not self._root().exists():
                    raise
                files.makedirs(path.rpartition("/")[0], exist_ok=True)
                files.pipe_file(path, data)

    def copy_to(self, target: "Url") -> None:
        with self._reaching() as (files, path), target._reaching() as (_, other):
            files.cp_file(path, other)

    def mkdir(self, exist_ok: bool = True) -> None:
        """Writing below it makes it."""

    def unlink(self, missing_ok: bool = True) -> None:
        with suppress(FileNotFoundError), self._reaching() as (files, path):
            files.rm_file(path)

    def remove_tree(self) -> None:
        with suppress(FileNotFoundError), self._reaching() as (files, path):
            files.rm(path, recursive=True)

    def _root(self) -> "Url":
        return self if self.parent == self else self.parent._root()

    @contextmanager
    def _reaching(self) -> Iterator[tuple[Any, str]]:
        """Each protocol's library has errors of its own. All leave here as an `OSError`."""
        from fsspec.core import url_to_fs

        try:
            found = url_to_fs(self.text, **OPTIONS)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot use the URL {self}: {error}") from error
        try:
            yield found
        except FileNotFoundError as error:
            raise FileNotFoundError(errno.ENOENT, str(error)) from error
        except InputError:
            raise
        except Exception as error:
            raise OSError(errno.EIO, f"{self}: {error}") from error
