"""Serialization of one label, such as a position of an axis, to a JSON value that keeps its type.

A string, a number and None stand for themselves, and a tuple is a list. Any other label is an
object, whose keys identify the type and are part of the stored format.
"""

import sys
from collections import namedtuple
from contextlib import suppress
from datetime import date, datetime, time, timedelta, tzinfo
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache
from importlib.util import find_spec
from pathlib import PosixPath, PurePosixPath, PureWindowsPath, WindowsPath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
lazy import pandas as pd

from bvi._labels.alignment import is_optional_instance

# The types whose constructor parses their own string, by the name that is stored.
TEXT_TYPES: dict[str, type] = {
    "complex": complex,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
    "pure_posix_path": PurePosixPath,
    "pure_windows_path": PureWindowsPath,
    "posix_path": PurePosixPath if sys.platform == "win32" else PosixPath,
    "windows_path": WindowsPath if sys.platform == "win32" else PureWindowsPath,
}
_TEXT_TYPE_NAMES = {label_type: name for name, label_type in TEXT_TYPES.items()}


def encode_label_value(label: Any) -> Any:
    """Encode `label`. Raises ValueError if it could not be loaded with its type."""
    label_type: type = type(label)
    if label is None or label_type in (str, int, float, bool):
        return label
    if label_type is tuple:
        return list(map(encode_label_value, label))
    if label_type in _TEXT_TYPE_NAMES:
        return {"type": _TEXT_TYPE_NAMES[label_type], "string": str(label)}
    if label_type is bytes:
        return {"bytes": label.hex()}
    if label_type is frozenset:
        return {"frozenset": list(map(encode_label_value, label))}
    if isinstance(label, np.generic) and label.dtype.kind != "V":
        return {"dtype": label.dtype.str, "bytes": np.asarray(label).tobytes().hex()}
    if (
        isinstance(label, Enum)
        and label.name in type(label).__members__
        and _find_class(_describe_class(label_type)) is label_type
    ):
        return {"enum": _describe_class(label_type), "member": label.name}
    if isinstance(label, tuple) and hasattr(label, "_fields"):
        return {
            "namedtuple": _describe_class(label_type),
            "fields": label._fields,
            "items": list(map(encode_label_value, label)),
        }
    if (item := _encode_pandas_label(label) or _encode_temporal_label(label)) is not None:
        return item
    raise ValueError(
        f"the label {label!r} cannot be saved, because its type {label_type.__qualname__} could "
        "not be restored; use strings, numbers, dates, tuples or a module's Enum as labels"
    )


def decode_label_value(item: Any) -> Any:
    """Invert `encode_label_value`, for any format version."""
    match item:
        case list() | tuple():
            return tuple(map(decode_label_value, item))
        case {"type": name, "string": text}:
            return TEXT_TYPES[name](text)
        case {"dtype": dtype, "bytes": digits}:
            return np.frombuffer(bytes.fromhex(digits), dtype)[0]
        case {"bytes": digits}:
            return bytes.fromhex(digits)
        case {"frozenset": items}:
            return frozenset(decode_label_value(items))
        case {"enum": class_name, "member": member}:
            enum_type = _find_class(class_name)
            if enum_type is not None and issubclass(enum_type, Enum):
                return enum_type.__members__.get(member, member)
            return member
        case {"namedtuple": class_name, "fields": fields, "items": items}:
            return _find_namedtuple(class_name, tuple(fields))._make(decode_label_value(items))
        case dict():
            is_pandas_label = item.get("unit") or "text" in item
            if is_pandas_label and find_spec("pandas"):
                return _decode_pandas_label(item)
            return item["text"] if "text" in item else _decode_temporal_label(item)
    return item


def _describe_class(label_type: type) -> list[str]:
    return [label_type.__module__, label_type.__qualname__]


def _find_class(class_name: list[str]) -> type | None:
    """Return a class of a module that is already imported. A file never causes an import."""
    module_name, qualified_name = class_name
    scope: Any = sys.modules.get(module_name)
    for name in qualified_name.split("."):
        scope = getattr(scope, "__dict__", {}).get(name)
    return scope if isinstance(scope, type) else None


def _find_namedtuple(class_name: list[str], fields: tuple[str, ...]) -> Any:
    """Return the named tuple class if it is imported, and otherwise one with its fields."""
    tuple_type = _find_class(class_name)
    if tuple_type is not None and getattr(tuple_type, "_fields", None) == fields:
        return tuple_type
    return _create_namedtuple(class_name[1].rpartition(".")[2], fields)


@cache
def _create_namedtuple(name: str, fields: tuple[str, ...]) -> Any:
    return namedtuple(name, fields, rename=True)


def _get_zone_name(zone: tzinfo | None) -> str | None:
    """Return the IANA name of a `zone` of zoneinfo, pytz or dateutil, if it has one."""
    _, separator, name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or (separator and name) or None


def _encode_temporal_label(label: Any) -> dict[str, Any] | None:
    if type(label) is datetime:
        return {"datetime": label.isoformat(), "zone": _get_zone_name(label.tzinfo), "unit": None}
    if type(label) is date:
        return {"date": label.isoformat()}
    if type(label) is time:
        return {"time": label.isoformat(), "zone": _get_zone_name(label.tzinfo)}
    if type(label) is timedelta:
        return {"seconds": label.total_seconds(), "microseconds": label // timedelta.resolution}
    return None


def _decode_temporal_label(item: dict[str, Any]) -> Any:
    if "microseconds" in item:
        return timedelta(microseconds=item["microseconds"])
    if "seconds" in item:
        return timedelta(seconds=item["seconds"])
    if "date" in item:
        return date.fromisoformat(item["date"])
    zone = None
    if item.get("zone"):
        # If this system does not have the zone, the label keeps its fixed UTC offset.
        with suppress(ZoneInfoNotFoundError):
            zone = ZoneInfo(item["zone"])
    if "time" in item:
        time_of_day = time.fromisoformat(item["time"])
        return time_of_day.replace(tzinfo=zone) if zone else time_of_day
    timestamp = datetime.fromisoformat(item["datetime"])
    if zone is None:
        return timestamp
    # A wall-clock time that the zone skips would change in a conversion, so it is kept as is.
    local_time = timestamp.replace(tzinfo=zone)
    has_same_offset = local_time.utcoffset() == timestamp.utcoffset()
    return local_time if has_same_offset else timestamp.astimezone(zone)


def _encode_pandas_label(label: Any) -> dict[str, Any] | None:
    """Encode a scalar of pandas. The keys "text" and "seconds" serve a reader without pandas."""
    if is_optional_instance(label, "pandas", "Timestamp"):
        zone_name = _get_zone_name(label.tzinfo)
        return {"datetime": label.isoformat(), "zone": zone_name, "unit": label.unit}
    if is_optional_instance(label, "pandas", "Timedelta"):
        tick_count = int(label.to_timedelta64().astype(np.int64))
        return {"seconds": label.total_seconds(), "ticks": tick_count, "unit": label.unit}
    if is_optional_instance(label, "pandas", "Period"):
        return {
            "period": str(label.start_time),
            "ordinal": label.ordinal,
            "frequency": label.freqstr,
            "text": str(label),
        }
    if is_optional_instance(label, "pandas", "Interval"):
        endpoints = encode_label_value((label.left, label.right))
        return {"interval": endpoints, "closed": label.closed, "text": str(label)}
    return None


def _decode_pandas_label(item: dict[str, Any]) -> Any:
    if "ticks" in item:
        return pd.Timedelta(np.timedelta64(item["ticks"], item["unit"]))
    if "ordinal" in item:
        return pd.Period(ordinal=item["ordinal"], freq=item["frequency"])
    if "period" in item:
        return pd.Period(item["period"], item["frequency"])
    if "interval" in item:
        # Format version 3 stores an endpoint of a NumPy integer type as its string.
        left, right = (
            pd.to_numeric(endpoint) if isinstance(endpoint, str) else endpoint
            for endpoint in decode_label_value(item["interval"])
        )
        return pd.Interval(left, right, item["closed"])
    timestamp = pd.Timestamp(item["datetime"]).as_unit(item["unit"])
    return timestamp.tz_convert(item["zone"]) if item["zone"] else timestamp
