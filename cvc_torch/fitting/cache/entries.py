"""The file that holds the scores of one chunk.

Version 1 has three lines and then bytes:

    cvc-torch fits 1
    the HMAC-SHA256, in hex, of the next line and of the bytes before masking
    JSON: for each fit its key, its trouble, and the dtype and shape of its arrays
    the arrays end to end, XORed with the SHAKE-256 stream of the secret and the HMAC

An embedding can be X itself, as a linear net's is, hence the mask. The secret is a digest of X and
the learner that is stored nowhere.
"""

import hashlib
import hmac
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.fitting.protocol import Scores
from cvc_torch.inputs import to_numpy

VERSION = 1
_FIRST_LINE = f"cvc-torch fits {VERSION}".encode()


def encode(scores: Mapping[str, Scores], secret: bytes) -> bytes:
    """The file's content, for scores by the keys of their fits."""
    records, parts = [], []
    for key, own in scores.items():
        arrays = [_numbers(array) for array in (own.values, own.embedding) if array is not None]
        layouts = [[array.dtype.str, array.shape] for array in arrays]
        records.append({"key": key, "trouble": own.trouble, "arrays": layouts})
        parts += [array.tobytes() for array in arrays]
    header, body = json.dumps(records).encode(), b"".join(parts)
    check = _checksum(secret, header, body)
    return b"\n".join([_FIRST_LINE, check, header, _masked(body, secret + check)])


def decode(content: bytes, secret: bytes) -> dict[str, Scores]:
    """The scores by key; none if the file is damaged, of another version or of another secret."""
    lines = content.split(b"\n", 3)
    if len(lines) != 4 or lines[0] != _FIRST_LINE:
        return {}
    _, check, header, masked = lines
    body = _masked(masked, secret + check)
    if check != _checksum(secret, header, body):
        return {}
    scores, start = {}, 0
    for record in json.loads(header):
        arrays = []
        for dtype, shape in record["arrays"]:
            arrays.append(np.frombuffer(body, dtype, math.prod(shape), start).reshape(shape).copy())
            start += arrays[-1].nbytes
        embedding = arrays[1] if len(arrays) > 1 else None
        scores[record["key"]] = Scores(arrays[0], record["trouble"], embedding=embedding)
    return scores


def _numbers(values: Any) -> NDArray[Any]:
    array = to_numpy(values)
    return array if array.dtype.kind in "biuf" else array.astype(np.float64)


def _checksum(secret: bytes, header: bytes, body: bytes) -> bytes:
    return hmac.digest(secret, header + b"\n" + body, "sha256").hex().encode()


def _masked(body: bytes, seed: bytes) -> bytes:
    stream = hashlib.shake_256(seed).digest(len(body))
    return (np.frombuffer(body, np.uint8) ^ np.frombuffer(stream, np.uint8)).tobytes()
