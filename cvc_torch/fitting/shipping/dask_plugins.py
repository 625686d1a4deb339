"""Pieces that stay on Dask's workers as plugins. This module needs `distributed`.

Scattered data is lost with a worker, and joblib scatters it anew for each list of tasks. A plugin
is kept by the scheduler, which sends it once to each worker, those that join later included.
"""

import hashlib
import secrets
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from distributed import Client, WorkerPlugin, get_worker

# Dask's messages hold no string of 2 GiB.
_PLUGIN_BYTES = 2**30
# Smaller pieces go with each task, which costs less than a round trip to all the workers.
_INLINE_BYTES = 2**12


class _StoredBytes(WorkerPlugin):
    def __init__(self, content: bytearray) -> None:
        self.content = content


class Plugins:
    """The pieces that a client has sent, which are removed when `cleanup` closes."""

    def __init__(self, client: Client, cleanup: ExitStack) -> None:
        self._client, self._cleanup = client, cleanup
        self._names: dict[bytes, list[str]] = {}

    def send(self, piece: Any) -> bytes | list[str]:
        """What `fetch` needs to find the piece. Equal pieces are sent once."""
        if len(piece) < _INLINE_BYTES:
            return bytes(piece)
        digest = hashlib.sha256(piece).digest()
        if digest not in self._names:
            starts = range(0, len(piece), _PLUGIN_BYTES)
            self._names[digest] = [self._register(piece[s : s + _PLUGIN_BYTES]) for s in starts]
        return self._names[digest]

    def _register(self, part: Any) -> str:
        name = f"cvc-torch-{secrets.token_hex(8)}"
        self._cleanup.callback(self._unregister, name)
        self._client.register_plugin(_StoredBytes(bytearray(part.data)), name=name)
        return name

    def _unregister(self, name: str) -> None:
        # A cluster that has gone must not cost the result.
        with suppress(Exception):
            self._client.unregister_worker_plugin(name)


def fetch(references: Sequence[bytes | list[str]]) -> list[Any]:
    """On a worker, the pieces for which `Plugins.send` gave these."""
    plugins: Any = get_worker().plugins

    def piece(names: list[str]) -> bytearray:
        parts = [plugins[name].content for name in names]
        return parts[0] if len(parts) == 1 else bytearray().join(parts)

    return [own if isinstance(own, bytes) else piece(own) for own in references]
