"""The files of a kernel's cache, which any number of processes may fill at once.

Numba keeps an index of numbered files, and two processes can give one number to different code.
Here there is no index. A file is named by what it holds, is renamed into place whole, and carries
its key and a checksum. One that fails either test is compiled again and replaced.
"""

import hashlib
import os
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelFiles:
    """In place of Numba's `IndexDataCacheFile`. Files with another `stamp` are out of date."""

    def __init__(self, folder: str, name: str, stamp: str) -> None:
        self._folder, self._name = Path(folder), name
        self._prefix = f"{name}.{_short_hash(numba.__version__ + stamp)}"

    def load(self, key: Any) -> Any:
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        try:
            stored_key, data = pickle.loads(payload)
        except (AttributeError, ImportError):  # It names a class that has since moved.
            return None
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        """A full disk or an exhausted quota costs only the next run's compilation."""
        payload, path = dumps((key, data)), self._path(key)
        partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}.partial")
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            os.replace(partial, path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
        self._remove(keep=self._prefix)

    def flush(self) -> None:
        self._remove(keep="\0")

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._prefix}.{_short_hash(repr(key))}.nbc"

    def _remove(self, keep: str) -> None:
        with suppress(OSError):
            for name in os.listdir(self._folder):
                if name.startswith(f"{self._name}.") and not name.startswith(keep):
                    (self._folder / name).unlink(missing_ok=True)


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
