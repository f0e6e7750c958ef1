from datetime import datetime

import pytest

from sketchtap_common.errors import UsageError
from sketchtap_common.times import format_span, format_time, parse_step, parse_time
from tests.support.queries import time_zone


def ms(iso):
    return round(datetime.fromisoformat(iso).timestamp() * 1000)


NOW = ms("2026-03-29T12:30:15+02:00")  # summer time began at two that morning


@pytest.fixture(autouse=True)
def central_europe():
    with time_zone("CET-1CEST,M3.5.0,M10.5.0/3"):
        yield


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("now", "2026-03-29T12:30:15+02:00"),
        ("15m", "2026-03-29T12:15:15+02:00"),
        ("-15m", "2026-03-29T12:15:15+02:00"),
        ("now-1h30m", "2026-03-29T11:00:15+02:00"),
        (" 2 Hours AGO ", "2026-03-29T10:30:15+02:00"),
        ("today", "2026-03-29T00:00+01:00"),
        ("Yesterday", "2026-03-28T00:00+01:00"),
        ("yesterday 22:00", "2026-03-28T22:00+01:00"),
        ("9:05", "2026-03-29T09:05+02:00"),
        ("22:00:30", "2026-03-28T22:00:30+01:00"),
        ("2026-01-31", "2026-01-31T00:00+01:00"),
        ("2026-07-01 08:00", "2026-07-01T08:00+02:00"),
        ("2026-01-31t08:00:00z", "2026-01-31T08:00Z"),
        ("2026-01-31 08:00 UTC", "2026-01-31T08:00Z"),
        ("2026-01-31 08:00:00.25 -0500", "2026-01-31T13:00:00.250Z"),
        ("1767225600", "2026-01-01T00:00Z"),
        ("@1767225600.5", "2026-01-01T00:00:00.5Z"),
        ("0", "1970-01-01T00:00Z"),
        ("100y", "1970-01-01T00:00Z"),
    ],
)
def test_times_as_people_write_them(text, expected):
    assert parse_time(text, NOW) == ms(expected)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "not a time"),
        ("last night", "not a time"),
        ("01/02/2026", "not a time"),
        ("2026-02-30", "not a time"),
        ("25:00", "not a time"),
        ("nan", "not a time"),
        ("15 ago", "needs a unit"),
        ("15", "needs a unit"),
        ("1767225600000", "not milliseconds"),
        ("20260131", "a date or epoch seconds"),
        ("3M", "minutes or months"),
    ],
)
def test_what_is_no_time_or_could_be_two_is_refused(text, complaint):
    with pytest.raises(UsageError, match=complaint):
        parse_time(text, NOW)


def test_steps():
    assert (parse_step("5m"), parse_step("0.250")) == (300_000, 250)
    for text in ("0", "-5m", "0.0001", "soon"):
        with pytest.raises(UsageError):
            parse_step(text)


def test_spans_name_their_zone_and_day():
    assert format_time(NOW) == "2026-03-29 12:30:15"
    assert format_span(NOW, NOW + 45_000) == "12:30:15 to 12:31:00 CEST on 2026-03-29"
    night = ms("2026-03-28T23:00+01:00"), ms("2026-03-29T04:00+02:00")
    assert format_span(*night) == "2026-03-28 23:00 CET to 2026-03-29 04:00 CEST"
    assert format_span(-(2**62), 2**62).startswith("1970-01-01 01:00 to 9999")
