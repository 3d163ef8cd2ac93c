"""What a row gives does not depend on the rows that were read with it, or before it."""

import random

import pytest

from tests.pinned import rows
from tests.pinned.files import WRITERS
from tests.support import Mapped, event_settings, one_by_one
from transforms.core.columns import projection
from transforms.events.encoder import Encoder
from transforms.read.files.ranges import FileRange, ReadSettings, read_range

PRESETS = ["amplitude", "ga4", "mixpanel", "segment", "snowplow"]


def dirty_rows(preset, count):
    chance = random.Random(preset)
    given = [getattr(rows, preset)(number, chance) for number in range(count)]
    return given[:5] + [rows.dirtied_row(row, chance, 0.02, False) for row in given[5:]]


def outcome(encoder, path):
    pieces = read_range(FileRange(str(path), path.stat().st_size, 0), ReadSettings())
    return [
        (one_by_one(events), letters, dict(tally.warnings))
        for events, letters, tally in map(encoder.encode, pieces)
    ]


@pytest.mark.parametrize("preset", PRESETS)
def test_the_paths_that_were_learnt_change_no_result(preset, tmp_path):
    path = tmp_path / "rows.jsonl"
    WRITERS["jsonl"](dirty_rows(preset, 300), path)
    encoder = Encoder(event_settings(preset=preset))
    projection._use_of.cache_clear()
    first = outcome(encoder, path)
    assert any(events and letters for events, letters, _ in first)
    for _ in range(3):  # Each reading learns the paths one level further down.
        assert outcome(encoder, path) == first


@pytest.mark.parametrize("preset", PRESETS)
def test_a_row_gives_the_same_events_alone_as_among_others(preset):
    given = dirty_rows(preset, 40)
    names = {name: None for row in given for name in row}
    given = [names | row for row in given]
    alone = [event.body for row in given for event in Mapped([row], preset=preset).encoded]
    assert len(alone) > 20
    assert [event.body for event in Mapped(given, preset=preset).encoded] == alone
