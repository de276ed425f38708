"""Formatting Arrow's dates, times and durations as ISO text.

Arrow stores them as integers. Python's own types lack Arrow's nanoseconds and its years past 9999,
and pyarrow's cast to text knows no summer time after 2037. So the text is made here from the
integer. Every `count` in this module is in nanoseconds.
"""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

SECOND = 10**9
DAY = 86_400 * SECOND
UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
"""The nanoseconds in each of Arrow's time units."""

_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)
_CYCLE = 146_097 * 86_400  # the seconds of 400 years, after which the calendar repeats
_LAST_YEAR = 99_999  # programs use counts far beyond it to mean infinity


def zone_named(name: str) -> tzinfo:
    """Look up a time zone of Arrow's, such as `Europe/Paris` or `+05:30`."""
    if re.fullmatch(r"[+-]\d\d:?\d\d", name):
        return datetime.strptime(name, "%z").tzinfo or UTC
    return UTC if name == "UTC" else ZoneInfo(name)


def timestamp_text(count: int, zone: tzinfo | None = None) -> str:
    """Write a moment as `2024-02-29 10:30:00.250`, with the offset if there is a zone."""
    seconds, fraction = divmod(count, SECOND)
    cycles = seconds // _CYCLE
    cycles -= min(max(cycles, -4), 18)  # shift by only enough cycles to reach Python's years
    since = timedelta(0, seconds - cycles * _CYCLE)
    moment = _EPOCH + since if zone is None else (_UTC_EPOCH + since).astimezone(zone)
    year, text = moment.year + 400 * cycles, moment.isoformat(" ")
    if abs(year) > _LAST_YEAR:
        raise ValueError("a date is infinite, or out of range")
    digits = f"{year:04}" if 0 <= year <= 9999 else f"{year:+05}"
    return f"{digits}{text[4:19]}{_fraction_text(fraction)}{text[19:]}"


def date_text(count: int) -> str:
    return timestamp_text(count).partition(" ")[0]


def time_text(count: int) -> str:
    if not 0 <= count < DAY:
        raise ValueError("a time of day is out of range")
    return timestamp_text(count).partition(" ")[2]


def _fraction_text(count: int) -> str:
    """Write a part of a second with three, six or nine digits, or none."""
    return f".{count:09}".removesuffix("000").removesuffix("000") if count else ""


def duration_text(count: int) -> str:
    """Write a duration as `PT90.5S`."""
    seconds, fraction = divmod(abs(count), SECOND)
    digits = f"{seconds}.{fraction:09}".rstrip("0").rstrip(".")
    return f"{'-' * (count < 0)}PT{digits}S" if count else "P0D"


def calendar_interval_text(months: int, days: int, count: int) -> str:
    """Write an SQL interval as `14 mons 2 days 3.500000000 secs`. Each part has its own sign."""
    sign = "-" * (count < 0)
    minutes, rest = divmod(abs(count), 60 * SECOND)
    parts = [
        (months, f"{months} mons"),
        (days, f"{days} days"),
        (minutes // 60, f"{sign}{minutes // 60} hours"),
        (minutes % 60, f"{sign}{minutes % 60} mins"),
        (rest, f"{sign}{rest // SECOND}.{rest % SECOND:09} secs"),
    ]
    return " ".join(text for amount, text in parts if amount) or "0 secs"
