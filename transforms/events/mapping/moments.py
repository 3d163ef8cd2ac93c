"""Times that take more than their own cell to read: the file's word on its zone, or a date."""

import re
from typing import Any

import pyarrow.compute as pc

from transforms.core.arrays import Flags
from transforms.core.columns import texts
from transforms.core.columns.column import Column, choose
from transforms.core.columns.kinds import EMPTY, WORDS
from transforms.events.mapping.source import Source
from transforms.events.values.conversions import to_text
from transforms.events.values.time_columns import read_times
from transforms.events.values.times import CLOCK_ALONE, UTC_TIMES

DATE_COLUMNS = ("date", "event_date", "day", "dt")
_AT_MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?(Z| UTC|\+00(:?00)?)?$")


def with_instants(source: Source, times: Column) -> Column:
    """Read in UTC the times that came from a column of instants, whatever --timezone says."""
    for kind, path in source.rows.declared:
        if kind != "instant" or not times.may_be(WORDS):
            continue
        is_its = _are_same(times, source.value(".".join(path)))
        times = choose(is_its, read_times(source.where(is_its), UTC_TIMES, times), times)
    return times


def _are_same(times: Column, stored: Column) -> Flags:
    are_texts = times.are(WORDS) & stored.are(WORDS)
    both = (column.where(are_texts).utf8() for column in (times, stored))
    return are_texts & texts.as_flags(pc.equal(*both))


def with_dates(source: Source, times: Column, name: str) -> Column:
    """A clock with no date takes it from the date's column, which is then no property."""
    paths = (re.sub("(?i)time(stamp)?", "date", name), *DATE_COLUMNS)
    if not (times.may_be(WORDS) and source.has(*paths)):
        return times
    is_clock = times.test_json(_are_clocks)
    dates = source.where(is_clock).take(*paths)
    return source.mend(is_clock & ~dates.are(EMPTY), _joined, dates, times)


def _are_clocks(written: texts.Texts) -> Flags:
    return texts.as_flags(pc.match_substring_regex(written, f'^"{CLOCK_ALONE}"$'))


def _joined(date: Any, clock: str) -> str:
    return f"{_AT_MIDNIGHT.sub('', (to_text('date', date) or '').strip())} {clock.strip()}"
