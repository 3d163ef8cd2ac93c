import random
from collections import Counter, defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.destinations.destination import Reply
from tests.support import numbers, one_by_one, row, rows
from tests.transforms.deliver.scheduling.simulation import Simulation, ingested, reply

HOT = "hot-device"


def with_hot(count, one_in, **hot):
    hot = hot or {"device_id": HOT}
    return [row(n, devices=997, **hot if n % one_in == 0 else {}) for n in range(count)]


def random_reply(pick, events):
    if not events:
        return ingested(events)
    one, index = pick.choice(one_by_one(events)), pick.randrange(len(events))
    return pick.choice(
        [ingested(events)] * 8
        + [Reply(None), Reply(502, b"<html>"), reply(408), reply(413), reply(400), reply(429)]
        + [
            reply(400, events_with_invalid_fields={"x": [index, 9999]}),
            reply(400, silenced_events=[index], throttled_events=[0]),
            reply(429, throttled_devices={one.key: 1}, eps_threshold=pick.choice([None, 3, 50])),
            reply(429, throttled_users={one.user: 1, "stranger": 1}),
            reply(429, throttled_events=[index]),
            reply(429, exceeded_daily_quota_users={one.user: 1}),
        ]
    )


@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 400),
    devices=st.integers(1, 12),
    max_events=st.integers(1, 90),
    max_bytes=st.integers(400, 9000),
    memory_bytes=st.sampled_from([5_000, 10**8]),
    max_rate=st.sampled_from([None, 40]),
)
@pytest.mark.long
def test_under_random_replies_each_event_ends_once_and_in_order(seed, count, devices, **policy):
    pick = random.Random(seed)
    given_rows = [
        row(n, devices, user_id=pick.choice([None, "user-a", f"user-{n}"])) for n in range(count)
    ]
    simulation = Simulation(
        lambda events: random_reply(pick, events),
        latency=pick.random,
        concurrency=3,
        retry_for=10**9,
        **policy,
    ).run(given_rows, at_once=37)

    ended = [event for _, event in simulation.deliveries] + [
        event for event, _ in simulation.deaths
    ]
    assert sorted(event.position for event in ended) == list(range(1, count + 1))
    by_device = defaultdict(list)
    for _, event in simulation.deliveries:
        by_device[event.key].append(event.position)
    assert all(positions == sorted(positions) for positions in by_device.values())


@pytest.mark.parametrize("rate", [30, pytest.param(100, marks=pytest.mark.long)])
def test_a_throttled_device_delays_only_itself(rate):
    simulation = Simulation(sandbox={"eps_threshold": rate}).run(with_hot(60_000, 6))
    hot_time = simulation.finished_at(lambda event: event.key == HOT)
    assert numbers(simulation.sandbox.events) == list(range(60_000))
    assert simulation.sandbox.statuses["429"] >= 1
    assert simulation.finished_at(lambda event: event.key != HOT) < hot_time / 3
    assert hot_time <= 1.5 * 10_000 / rate


def test_a_user_on_many_devices_is_paced_before_any_429():
    simulation = Simulation(sandbox={"eps_threshold": 30}, id_rate=27).run(
        with_hot(6_000, 3, user_id="hot-user")
    )
    assert set(simulation.sandbox.statuses) == {"200"}
    assert 70 < simulation.now < 80


def test_an_ids_share_shrinks_until_its_requests_pass():
    def answer(events):
        is_over = Counter(events.names("key"))[HOT] > 40
        return reply(429, throttled_devices={HOT: 99}) if is_over else ingested(events)

    assert len(Simulation(answer).run(with_hot(2_000, 2)).deliveries) == 2_000


def test_a_hot_device_spills_so_that_reading_goes_on():
    simulation = Simulation(ingested, id_rate=100, memory_bytes=6_000_000).run(with_hot(60_000, 2))
    assert simulation.finished_at(lambda event: event.key != HOT) < 30
    hot = [event.position for _, event in simulation.deliveries if event.key == HOT]
    assert hot == list(range(1, 60_000, 2))


def test_a_device_over_its_quota_is_not_sent_or_waited_for():
    simulation = Simulation(sandbox={"daily_quota": 100}).run(with_hot(30_000, 3))
    assert {
        (event.key, refusal.reason, refusal.retryable) for event, refusal in simulation.deaths
    } == {(HOT, "daily_quota", True)}
    assert len(simulation.deliveries) == 20_000
    assert simulation.sandbox.statuses["429"] == 1
    assert simulation.now < 3


def test_requests_are_nearly_full():
    simulation = Simulation(ingested).run(rows(50_000, devices=5_000))
    assert len(simulation.requests) <= 26


def test_max_rate_holds_from_the_first_second():
    simulation = Simulation(ingested, max_rate=500).run(rows(5_000))
    sent = 0
    for time, events in simulation.requests:
        assert sent <= 500 * time + 0.001
        sent += len(events)
    assert simulation.now < 10


def test_a_project_limit_slows_everything_until_it_passes():
    simulation = Simulation(sandbox={"project_rate": 300, "throttle_window": 1}).run(rows(6_000))
    assert numbers(simulation.sandbox.events) == list(range(6_000))


def test_a_size_limit_is_learned():
    simulation = Simulation(sandbox={"max_bytes": 40_000}, concurrency=1).run(
        rows(20_000, devices=999)
    )
    assert len(simulation.deliveries) == 20_000
    assert simulation.sandbox.statuses["413"] <= 16


def test_an_outage_is_timed_once_for_all_requests():
    simulation = Simulation(lambda events: reply(503), retry_for=60, max_events=100)
    with pytest.raises(RunStopped, match=r"60 s.*HTTP 503"):
        simulation.run(rows(5_000))
    assert 60 <= simulation.now < 61


def test_a_slow_device_and_isolating_bad_events_are_progress():
    simulation = Simulation(
        sandbox={"reject": "poison", "first_error_only": True}, id_rate=1, retry_for=2
    )
    simulation.run([row(n, devices=1, note="poison" if n % 2 else "") for n in range(40)])
    assert len(simulation.deliveries) == 20
    assert len(simulation.deaths) == 20


def test_a_firewall_costs_only_the_event_that_it_dislikes():
    simulation = Simulation(sandbox={"block": "DROP TABLE"}).run(
        [*rows(500), row(7, q="DROP TABLE")]
    )
    assert [(event.position, refusal.reason) for event, refusal in simulation.deaths] == [
        (501, "blocked")
    ]


@pytest.mark.parametrize("count", [3, 20_000])
def test_a_firewall_that_refuses_everything_stops_the_run(count):
    simulation = Simulation(lambda events: Reply(403, b"<html>"))
    with pytest.raises(RunStopped, match="refuses everything"):
        simulation.run(rows(count))
    assert simulation.deaths == []
    assert len(simulation.requests) < 600


def test_retry_after_is_honoured():
    answers = iter([Reply(429, retry_after=7)])
    simulation = Simulation(lambda events: next(answers, ingested(events)), latency=lambda: 0)
    assert [time for time, _ in simulation.run(rows(10)).requests] == [0, 7]
