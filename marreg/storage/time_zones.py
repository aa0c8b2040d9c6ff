"""Time zones by name or offset. Their text, str(zone), often cannot be read back."""

import datetime as dt
import re
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from marreg._notes import Note, warn_of
from marreg.exceptions import DataWarning


def plain_zone(zone: dt.tzinfo) -> Any:
    """A name, or (seconds east of UTC, name), or else the zone itself."""
    if isinstance(zone, ZoneInfo) and zone.key:
        return zone.key
    if isinstance(name := getattr(zone, "zone", None), str):  # pytz
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds(), zone.tzname(None)
    return _dateutil_name(str(zone)) or zone


def in_zone(utc: pd.DatetimeIndex, saved: Any) -> pd.DatetimeIndex:
    """`saved` is from `plain_zone`, or in version 1 the zone's text."""
    try:
        return utc.tz_convert(_zone(saved))
    except (LookupError, ValueError, OSError):
        text = (
            f"The saved data have the time zone {saved!r}, which is unknown here. The times are "
            "the same instants, shown in UTC."
        )
        warn_of([Note(text, DataWarning)])
        return utc


def _zone(saved: Any) -> Any:
    if isinstance(saved, tuple):
        unnamed = dt.timezone(dt.timedelta(seconds=saved[0]))
        is_named = saved[1] not in (None, unnamed.tzname(None))
        return dt.timezone(unnamed.utcoffset(None), saved[1]) if is_named else unnamed
    if not isinstance(saved, str):
        return saved
    if found := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\)", saved):
        seconds, minutes = found.groups("0")
        return dt.timezone(dt.timedelta(seconds=int(seconds), minutes=int(minutes)))
    name = "UTC" if saved == "tzutc()" else _dateutil_name(saved) or saved
    return pd.DatetimeTZDtype(tz=name).tz


def _dateutil_name(text: str) -> str | None:
    """dateutil shows the path of a zone's file, which ends in its name."""
    found = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(\w[\w/+-]*)'\)", text)
    return found[1] if found else None
