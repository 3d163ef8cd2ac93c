"""--max_rate, on a clock that only the test moves."""

import types

import pytest

from ampfill.transforms.deliver import rate_share
from ampfill.transforms.deliver.rate_share import RateShare
from ampfill.transforms.runtime import storage


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=1_000.0)
    clock.monotonic = clock.time = lambda: clock.now
    monkeypatch.setattr(rate_share, "time", clock)
    return clock


@pytest.mark.parametrize(("bundle_events", "gap"), [(10, 0.005), (1_000, 0.3), (20_000, 0)])
def test_the_rate_holds_however_events_fall_into_bundles(clock, bundle_events, gap):
    share, started = RateShare(1_000, None), clock.now
    for _ in range(20_000 // bundle_events):
        clock.now += gap
        for _ in range(bundle_events // 10):
            clock.now = max(clock.now, share.next_at)
            share.charge(10)
    assert 20_000 / (clock.now - started) == pytest.approx(1_000, rel=0.05)


def test_processes_divide_the_rate_and_take_back_the_share_of_one_that_died(clock):
    folder = storage.absolute("pace")
    shares = [RateShare(900, folder) for _ in range(3)]
    for share in shares * 2:
        clock.now += 0.3
        share._beat(folder)
    assert [share.rate for share in shares] == [300] * 3
    clock.now += 10
    for share in shares[:2] * 2:
        clock.now += 0.3
        share._beat(folder)
    assert [share.rate for share in shares[:2]] == [450] * 2
