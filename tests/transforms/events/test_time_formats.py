"""Times that need more than one cell, or than strptime makes of a pattern."""

import pytest

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.values.times import checked_format
from tests.support import T0, Mapped, ampfill, row, write

HOUR = 3_600_000
MIDNIGHT = T0 - T0 % (24 * HOUR)


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%M-%d",
        "%d/%M/%Y %H:%m",
        "%m/%d/%Y %I:%M",
        "%m/%d/%Y %H:%M PM",
        "%Y-%m-%d %H:%S",
        "%Y-%m-%d %H:%S:%M",
        "%Y-%m-%d %M:%S",
        "%Y-%m %H:%M",
        "%Y-W%W",
        "%Y-%m-%d %p",
    ],
)
def test_a_pattern_that_loses_a_part_is_refused(pattern):
    with pytest.raises(UsageError, match="would misread"):
        checked_format(pattern)


@pytest.mark.parametrize(
    "pattern",
    ["%Y", "%Y-%m", "%y%j", "%c", "%a, %d %b %Y %X %z", "%Y%m%d%H", "%H:%M %d.%m.%Y", "%G-W%V-%u"],
)
def test_one_that_is_only_short_or_unusual_is_not(pattern):
    assert checked_format(pattern) == pattern


@pytest.mark.parametrize(
    ("clock", "hours"), [("12 AM", 0), ("10 AM", 10), ("12 PM", 12), ("10 pm", 22), ("22 PM", 22)]
)
def test_am_and_pm_count_after_a_24_hour_directive(clock, hours):
    mapped = Mapped([row(time=f"2023-11-14 {clock}")], time_format="%Y-%m-%d %H %p")
    assert mapped.event["time"] == MIDNIGHT + hours * HOUR


@pytest.mark.parametrize(("zone", "hours"), [("Z", 10), (" UTC", 10), ("+02:00", 8), ("h", 1)])
def test_a_zone_that_a_pattern_spells_out_counts(zone, hours):
    given, pattern = [row(time=f"2023-11-14T10{zone}")], f"%Y-%m-%dT%H{zone}"
    event = Mapped(given, time_format=pattern, timezone="Asia/Tokyo").event
    assert event["time"] == MIDNIGHT + hours * HOUR


@pytest.mark.parametrize(
    ("names", "date", "flags"),
    [
        ("date,time", "2023-11-14", ()),
        ("Event Date,Event Time", "2023-11-14 00:00:00", ()),
        ("day,timestamp", "20231114", ()),
        ("date,time", "14/11/2023", ("--time_format", "%d/%m/%Y %H:%M:%S")),
    ],
)
def test_a_date_and_a_clock_make_one_time(names, date, flags):
    path = write("f.csv", f"event,user_id,{names}\na,user-1,{date},22:13:20\n")
    [event] = ampfill("check", "--input", path, *flags).events
    assert (event["time"], event.get("event_properties")) == (T0, None)


@pytest.mark.parametrize("date", ["2023-11-14", "14/11/2023"])
def test_init_joins_them_and_so_does_the_advice(date):
    path = write("f.csv", f"event,user_id,date,time\na,user-1,{date},22:13:20\n")
    draft = write("m.yaml", ampfill("init", "--input", path).text)
    assert ampfill("check", "--input", path, "--mapping", draft).events[0]["time"] == T0
    given, mapping = (
        [row(date="2023-11-14", time="22:13:20")],
        "event_type: event_type\nuser_id: device_id\n",
    )
    rule = Mapped(given, yaml=mapping + "time: time").letters[0].message.split("`")[1]
    assert Mapped(given, yaml=mapping + rule).event["time"] == T0
