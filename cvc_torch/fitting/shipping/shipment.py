"""The learner and X in the pickled form that each task sends to a worker.

Local processes share the pieces through joblib's temporary memmaps, and Dask's workers keep them.
"""

import secrets
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from cvc_torch.fitting.shipping.named_code import NamedCode, copying_modules
from cvc_torch.fitting.shipping.packing import pack, unpack
from cvc_torch.inputs import Inputs


class ShippingError(Exception):
    """The learner or X could not be rebuilt on a worker as the caller has them."""


@dataclass
class _Sent:
    cleanup: ExitStack
    by_client: dict[str, Any] = field(default_factory=dict)
    copies_modules: bool = False


_SENT: ContextVar[_Sent | None] = ContextVar("sent", default=None)
# On a worker, the latest shipments whose code it has compared with its own.
_CHECKED: deque[str] = deque(maxlen=8)


@contextmanager
def sending_once() -> Iterator[None]:
    """Within this block, a Dask worker keeps what it was sent for earlier fits."""
    if _SENT.get() is not None:
        yield
        return
    with ExitStack() as cleanup:
        cleanup.callback(_SENT.reset, _SENT.set(_Sent(cleanup)))
        yield


def with_shipment(content: Any, X: Inputs, backend: Any, use: Callable[["Shipment"], None]) -> None:
    """Call `use` with a shipment, and if workers cannot open that, with the user's modules in it.

    Raises:
        ShippingError: If neither way works.
    """
    with sending_once():
        sent = _SENT.get()
        assert sent is not None
        try:
            use(Shipment(content, X, backend, sent))
        except ShippingError as first:
            if sent.copies_modules:
                raise
            sent.copies_modules = True
            try:
                use(Shipment(content, X, backend, sent))
            except ShippingError:
                # A later list of fits may find new workers, which import the right code.
                sent.copies_modules = False
                raise first from None


def dask_client(backend: Any) -> Any:
    """The client of joblib's Dask backend, or None for another backend."""
    is_dask = any(kind.__name__ == "DaskDistributedBackend" for kind in type(backend).__mro__)
    return backend.client if is_dask else None


class Shipment:
    """Some content and the X that it may refer to. X is packed apart, so that it is sent once.

    Attributes:
        is_last_resort: Whether it holds the user's modules, so that no other form is left to try.
    """

    def __init__(self, content: Any, X: Inputs, backend: Any, sent: _Sent) -> None:
        self.is_last_resort = sent.copies_modules
        named, self._token = NamedCode(), secrets.token_hex(8)
        with _as_shipping_error():
            with copying_modules() if sent.copies_modules else nullcontext():
                self._packs: list[list[Any]] = [pack(X, None, named), pack(content, X, named)]
            self._packs.append(pack(named))
            self._digest = named.digest()
        client = dask_client(backend)
        self._on_dask = client is not None
        if self._on_dask:
            from cvc_torch.fitting.shipping.dask_plugins import Plugins

            plugins = sent.by_client.setdefault(client.id, Plugins(client, sent.cleanup))
            self._packs = [[plugins.send(piece) for piece in own] for own in self._packs]

    def open(self) -> Any:
        """On a worker, a copy of the content, if the worker has the caller's code for it."""
        packs = self._packs
        if self._on_dask:
            from cvc_torch.fitting.shipping.dask_plugins import fetch

            packs = [fetch(own) for own in packs]
        inputs, content, code = packs
        with _as_shipping_error():
            if self._token not in _CHECKED:
                if (named := unpack(code)).digest() != self._digest:
                    raise ImportError(
                        f"a worker has other code or variables in {' or '.join(named.modules())} "
                        "than this process, as after an edit or an assignment to a module's "
                        "variable"
                    )
                _CHECKED.append(self._token)
            return unpack(content, unpack(inputs))


@contextmanager
def _as_shipping_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # The user's objects may raise anything.
        raise ShippingError(f"{type(error).__name__}: {error}") from error
