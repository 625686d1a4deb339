"""Pickling into pieces: each large array is a piece of its own, and a memmap is a file's name."""

import hashlib
import mmap
import pickle
from collections.abc import Callable, Sequence
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import torch
from numpy.typing import NDArray

from cvc_torch.fitting.cache.fingerprint import MEMOISED
from cvc_torch.fitting.shipping.named_code import NamedCode, is_copied

Piece = NDArray[np.uint8]
_OWN_PIECE_BYTES, _SAMPLED_ENTRIES, _COMPARED_BYTES = 2**16, 1024, 2**22


def pack(content: Any, omitted: Any = None, named: NamedCode | None = None) -> list[Piece]:
    """The pickle of `content` without the object `omitted`, then its large arrays, uncopied.

    `named` collects the user's code that the pickle refers to by name.
    """
    stream, buffers = BytesIO(), []

    def keep_in_band(buffer: pickle.PickleBuffer) -> bool:
        if small := buffer.raw().nbytes < _OWN_PIECE_BYTES:
            return small
        buffers.append(buffer.raw())
        return False

    _Packer(stream, omitted, keep_in_band, named or NamedCode()).dump(content)
    return [np.frombuffer(buffer, np.uint8) for buffer in (stream.getbuffer(), *buffers)]


def unpack(pieces: Sequence[Any], omitted: Any = None) -> Any:
    """What `pack` was given, with `omitted` in its places. Large arrays are views of the pieces."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> Any:
            return omitted

    return Unpacker(BytesIO(pieces[0]), buffers=pieces[1:]).load()


class _Packer(cloudpickle.Pickler):
    def __init__(
        self, stream: BytesIO, omitted: Any, in_band: Callable[[Any], bool], named: NamedCode
    ) -> None:
        super().__init__(stream, protocol=5, buffer_callback=in_band)
        self._omitted, self._named = omitted, named

    def persistent_id(self, obj: Any) -> str | None:
        return "omitted" if obj is self._omitted and obj is not None else None

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) in (np.ndarray, np.memmap) and (whole := _memmap_behind(obj)) is not None:
            return _by_file(obj, whole)
        if isinstance(obj, torch.Tensor) and not torch.nn.parameter.is_lazy(obj):
            if obj._backward_hooks or obj._post_accumulate_grad_hooks:
                raise pickle.PicklingError("a tensor has hooks, which a copy would lose")
            if (array := _as_array(obj)) is not None:
                return _as_tensor, (array,)
        if isinstance(obj, MEMOISED) and is_copied(obj.__module__):
            return _memoised, (obj.__wrapped__, obj.cache_parameters())
        reduced = super().reducer_override(obj)
        self._named.note(obj, by_name=reduced is NotImplemented)
        return reduced


def _memoised(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


def _as_array(tensor: torch.Tensor) -> NDArray[Any] | None:
    """A large plain tensor as an array, since PyTorch's own pickle copies all of its storage."""
    if type(tensor) is not torch.Tensor or vars(tensor):
        return None
    try:
        array = tensor.numpy()
    except (TypeError, RuntimeError):
        return None
    return array if array.nbytes >= _OWN_PIECE_BYTES else None


def _as_tensor(array: NDArray[Any]) -> torch.Tensor:
    return torch.from_numpy(array if array.flags.writeable else array.copy())


def _memmap_behind(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array
        array = array.base
    return None


def _by_file(view: NDArray[Any], whole: Any) -> tuple[Any, ...]:
    if whole.filename is None:
        raise pickle.PicklingError("a memmap's file has no name")
    place = (str(whole.filename), whole.offset, whole.nbytes)
    if whole.mode == "c" and not _equals_file(whole, *place):
        raise pickle.PicklingError(f"the memmap of {place[0]!r} has changes that its file lacks")
    if whole.mode in ("r+", "w+"):
        whole.flush()
    start = view.ctypes.data - whole.ctypes.data
    return _from_file, (*place, (view.shape, view.dtype, start, view.strides), _sample(view))


def _equals_file(whole: Any, name: str, offset: int, size: int) -> bool:
    ours = np.asarray(whole).reshape(-1, order="A").view(np.uint8)
    stored = np.memmap(name, np.uint8, "r", offset, size)
    parts = (slice(start, start + _COMPARED_BYTES) for start in range(0, size, _COMPARED_BYTES))
    return all(np.array_equal(ours[part], stored[part]) for part in parts)


def _from_file(name: str, offset: int, size: int, layout: Any, sample: bytes) -> NDArray[Any]:
    if not Path(name).is_file():
        raise FileNotFoundError(f"a worker does not see the memmap's file {name!r}")
    shape, dtype, start, strides = layout
    view = np.ndarray(shape, dtype, np.memmap(name, np.uint8, "r", offset, size), start, strides)
    if _sample(view) != sample:
        raise ValueError(f"a worker sees other values in {name!r} than the memmap has")
    return view


def _sample(array: NDArray[Any]) -> bytes:
    """A digest of some entries, which differs for another file of the same name."""
    entries = np.linspace(0, array.size - 1, min(array.size, _SAMPLED_ENTRIES)).astype(np.intp)
    return hashlib.sha256(array.flat[entries].tobytes()).digest()
