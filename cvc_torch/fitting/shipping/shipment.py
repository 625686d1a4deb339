"""The learner and X in the pickled form that each task sends to a worker.

Local processes share the pieces through joblib's temporary memmaps, and Dask's workers keep them.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from cvc_torch.fitting.shipping.packing import pack, unpack
from cvc_torch.inputs import Inputs


class ShippingError(Exception):
    """The learner or X could not be rebuilt on a worker."""


@dataclass
class _Sent:
    cleanup: ExitStack
    by_client: dict[str, Any] = field(default_factory=dict)


_SENT: ContextVar[_Sent | None] = ContextVar("sent", default=None)


@contextmanager
def sending_once() -> Iterator[None]:
    """Within this block, a Dask worker keeps what it was sent for earlier fits."""
    if _SENT.get() is not None:
        yield
        return
    with ExitStack() as cleanup:
        cleanup.callback(_SENT.reset, _SENT.set(_Sent(cleanup)))
        yield


def dask_client(backend: Any) -> Any:
    """The client of joblib's Dask backend, or None for another backend."""
    is_dask = any(kind.__name__ == "DaskDistributedBackend" for kind in type(backend).__mro__)
    return backend.client if is_dask else None


class Shipment:
    """Some content and the X that it may refer to. X is packed apart, so that it is sent once."""

    def __init__(self, content: Any, X: Inputs, backend: Any) -> None:
        try:
            self._packs: list[list[Any]] = [pack(X), pack(content, X)]
        except Exception as error:
            # The user's objects may raise anything.
            raise ShippingError(f"{type(error).__name__}: {error}") from error
        client = dask_client(backend)
        self._on_dask = client is not None
        if self._on_dask:
            from cvc_torch.fitting.shipping.dask_plugins import Plugins

            sent = _SENT.get()
            assert sent is not None, "a Shipment is made within sending_once()"
            plugins = sent.by_client.setdefault(client.id, Plugins(client, sent.cleanup))
            self._packs = [[plugins.send(piece) for piece in own] for own in self._packs]

    def open(self) -> Any:
        """On a worker, a copy of the content."""
        inputs, content = self._packs
        if self._on_dask:
            from cvc_torch.fitting.shipping.dask_plugins import fetch

            inputs, content = fetch(inputs), fetch(content)
        try:
            return unpack(content, unpack(inputs))
        except Exception as error:
            raise ShippingError(f"{type(error).__name__}: {error}") from error
