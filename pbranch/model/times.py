"""Times as users give them, and as commits hold them: in microseconds since 1970."""

import re
from datetime import UTC, date, datetime, timedelta

from pbranch.errors import InputError, brief

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_AGO = r"(\d{1,6})[ .]?(second|minute|hour|day|week|month|year)s?[ .]ago"
# The precision of an ISO time, by a pattern for its smallest unit. The first match counts.
_PRECISIONS = {r"[.,]\d": _MICROSECOND, r"[T ]\d\d:?\d\d:?\d\d": timedelta(seconds=1)}
_PRECISIONS |= {r"[T ]\d\d:?\d\d": timedelta(minutes=1), r"[T ]\d": timedelta(hours=1)}


def moment(microseconds: int) -> datetime:
    """Convert microseconds since 1970 to a datetime in UTC."""
    return _EPOCH + microseconds * _MICROSECOND


def microseconds(time: object, *, end: bool = False) -> int:
    """Convert a user's time to microseconds since 1970.

    It may be a date or datetime object, or text: an ISO date or time, `today`, `yesterday` or
    `3 days ago`. A time without a zone is local.

    A time stands for a period: a date lasts a day, and 12:30 lasts a minute. The result is the
    period's first microsecond, or with `end` its last.
    """
    try:
        start, length = _span(time)
        first, after = (when.astimezone() - _EPOCH for when in (start, start + length))
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f"{brief(time)} is not a time:"
            " write 2026-12-01, 2026-12-01T14:30, yesterday or 3 days ago"
        ) from None
    return after // _MICROSECOND - 1 if end else first // _MICROSECOND


def _span(time: object) -> tuple[datetime, timedelta]:
    """Return the start and the length of the period that a user's time stands for."""
    if isinstance(time, datetime):
        return time, _MICROSECOND
    if isinstance(time, date):
        return datetime(time.year, time.month, time.day), timedelta(days=1)
    if not isinstance(time, str):
        raise ValueError
    text = time.strip().lower()
    if text in ("today", "yesterday"):
        return _span(date.today() - timedelta(days=text == "yesterday"))
    if ago := re.fullmatch(_AGO, text):
        return _ago(int(ago[1]), ago[2]), _MICROSECOND
    text = text.upper()
    found = (length for pattern, length in _PRECISIONS.items() if re.search(pattern, text))
    return datetime.fromisoformat(text), next(found, timedelta(days=1))


def _ago(count: int, unit: str) -> datetime:
    """Return the time `count` units before now.

    Months and years go by the calendar: a month before 31 March is the end of February.
    """
    if unit not in ("month", "year"):
        return datetime.now(UTC) - timedelta(**{f"{unit}s": count})
    from calendar import monthrange

    now = datetime.now()
    year, month = divmod(now.year * 12 + now.month - 1 - count * (12 if unit == "year" else 1), 12)
    return now.replace(year, month + 1, min(now.day, monthrange(year, month + 1)[1]))
