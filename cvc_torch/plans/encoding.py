"""The state of a study as strict JSON, which gives back the same values on any machine.

An object is stored by its attributes, as its constructor might lay it out otherwise elsewhere. Only
the classes that are listed here are ever built, so opening a folder runs none of its code.
"""

import hashlib
import json
import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.design.budget import Budget
from cvc_torch.effects.base import Effect
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.effects.clusters.slopes import SlopeColumns
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.kernels import KERNELS
from cvc_torch.effects.space.distance_matching import Layout
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.effects.space.pieces import Pieces
from cvc_torch.effects.space.target_map import TargetMap
from cvc_torch.effects.space.targets import Targets
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.effects.time.times import Times, _ClockTimes
from cvc_torch.families import Bernoulli, Categorical, Family, Gaussian, Labels, Poisson
from cvc_torch.findings.finding import Finding, finding_from_json, finding_to_json
from cvc_torch.generator.model import Copula, Generator, LookAlikes
from cvc_torch.generator.simulator import Draw
from cvc_torch.inputs.points import Points
from cvc_torch.twins.bootstrap import Pair

# The names of these classes and of their attributes are part of the format.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(Bernoulli, Categorical, Gaussian, Poisson, Labels, Fold, Budget),
        *(Clusters, SlopeColumns, Temporal, Times, _ClockTimes),
        *(Spatial, Targets, TargetMap, Layout, Pieces),
        *(Generator, Copula, LookAlikes, Pair, Draw),
    )
}
_KERNEL_NAMES = {kind: name for name, kind in KERNELS.items()}


def encode(value: Any) -> Any:
    """Plain values, with {"type": ..., "value": ...} for all that JSON would not give back."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    match value:
        case Finding():
            return _typed("finding", finding_to_json(value))
        case float() if not math.isfinite(value):
            return _typed("float", str(value))
        case None | int() | float() | str():
            return value
        case list():
            return list(map(encode, value))
        case tuple():
            return _typed("tuple", encode(list(value)))
        case dict():
            return _typed("dict", [encode(list(item)) for item in value.items()])
        case np.ndarray():
            return _encoded_array(value)
        case pd.Timestamp():
            return _typed("time", value.isoformat(), zone=_zone(value), unit=value.unit)
        case pd.Timedelta():
            return _typed("duration", value.value, unit=value.unit)
        case type() if value in _KERNEL_NAMES:
            return _typed("kernel", _KERNEL_NAMES[value])
    kind = value if isinstance(value, type) else type(value)
    if _CLASSES.get(kind.__name__) is kind:
        return _typed(kind.__name__, {key: encode(own) for key, own in _state(value).items()})
    if isinstance(value, Effect | Family | type) or kind.__module__.startswith("cvc_torch."):
        raise TypeError(
            f"a plan holds no code, so its effects, kernels and family must be the library's own; "
            f"got {kind.__name__}. Use cross_validate, with a learner that calls your training"
        )
    # The user's labels may be of any type. Rows are told apart by their codes, so a name will do.
    return str(value)


def decode(stored: Any) -> Any:
    """The inverse of `encode`."""
    if isinstance(stored, list):
        return list(map(decode, stored))
    if not isinstance(stored, dict):
        return stored
    value = stored["value"]
    match stored["type"]:
        case "finding":
            return finding_from_json(value)
        case "float":
            return float(value)
        case "tuple":
            return tuple(decode(value))
        case "dict":
            return dict(decode(value))
        case "objects":
            return np.fromiter(decode(value), object, len(value))
        case "array" | "points" as kind:
            array = np.array(value, stored["dtype"]).reshape(stored["shape"])
            return array.view(Points) if kind == "points" else array
        case "time":
            time = pd.Timestamp(value).as_unit(stored["unit"])
            return time.tz_convert(stored["zone"]) if stored["zone"] else time
        case "duration":
            return pd.Timedelta(value).as_unit(stored["unit"])
        case "kernel":
            return KERNELS[value]
    built: Any = object.__new__(_CLASSES[stored["type"]])
    vars(built).update({key: decode(own) for key, own in value.items()})
    return built


def checksum(value: Any) -> str:
    """A short digest of anything that can be encoded."""
    return hashlib.sha256(json.dumps(encode(value)).encode()).hexdigest()[:16]


def rough_checksum(value: Any) -> str:
    """The same in single precision, as logarithms and sines differ between machines."""
    text = json.dumps(encode(value))
    return checksum(json.dumps(json.loads(text, parse_float=lambda own: float(np.float32(own)))))


def _typed(kind: str, value: Any, **details: Any) -> dict[str, Any]:
    return {"type": kind, **details, "value": value}


def _encoded_array(array: np.ndarray) -> dict[str, Any]:
    if array.dtype.kind not in "biuf":
        return _typed("objects", encode(list(array)))
    values = array.ravel().tolist()
    if not np.isfinite(array).all():
        values = [own if math.isfinite(own) else str(own) for own in values]
    kind = "points" if isinstance(array, Points) else "array"
    return _typed(kind, values, dtype=array.dtype.name, shape=list(array.shape))


def _state(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    # The indexes have been compared already.
    return {key: own for key, own in vars(value).items() if key != "pandas_index"}


def _zone(time: pd.Timestamp) -> str | None:
    if time.tz is None:
        return None
    try:
        time.tz_convert(str(time.tz))
    except (KeyError, ValueError):
        raise ValueError(
            f"effects: the time zone {time.tz!r} has no name to store in a plan; convert the times "
            "to one such as 'Europe/Paris' with tz_convert"
        ) from None
    return str(time.tz)
