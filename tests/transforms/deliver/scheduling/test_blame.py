"""Faults of one event, told from faults of the route."""

import pytest

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.destinations.destination import Reply
from tests.support import numbers, row, rows
from tests.transforms.deliver.scheduling.simulation import Simulation, ingested, reply


def fates(simulation):
    return sorted((e.position, r.reason, r.retryable) for e, r in simulation.deaths)


@pytest.mark.parametrize("count", [1, 3, 3_000, pytest.param(50_000, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "answer", ["sign_in", "empty", "none_ingested", "other_service", "bad_request"]
)
def test_a_wrong_answer_to_everything_stops_soon_and_blames_no_event(answer, count):
    simulation = Simulation(sandbox={"answer": answer}, concurrency=24)
    with pytest.raises(RunStopped, match=r"HTTP [24]00"):
        simulation.run(rows(count, devices=5_000))
    assert simulation.deliveries == []
    assert simulation.deaths == []
    assert len(simulation.requests) < 450


def test_a_route_that_breaks_near_the_end_blames_no_event():
    simulation = Simulation(max_events=100, concurrency=1)
    simulation.answer = lambda events: reply(400) if simulation.deliveries else ingested(events)
    with pytest.raises(RunStopped, match="refuses everything"):
        simulation.run(rows(110))
    assert simulation.deaths == []


def test_an_event_left_out_of_the_count_is_found():
    given = [row(n, note="ghost" if n == 77 else "") for n in range(300)]
    simulation = Simulation(sandbox={"drop": "ghost"}).run(given)
    assert fates(simulation) == [(78, "not_ingested", False)]
    assert len(simulation.deliveries) == 299


@pytest.mark.parametrize(
    ("count", "devices", "bad"),
    [(1, 1, [0]), (2_000, 1, [0]), (2_000, 50, [1_234]), (20_000, 999, range(0, 20_000, 400))],
)
def test_events_that_crash_the_server_are_isolated_within_a_minute(count, devices, bad):
    given = [row(n, devices, note="crash" if n in bad else "") for n in range(count)]
    simulation = Simulation(sandbox={"crash_on": "crash"}, retry_for=60).run(given)
    assert fates(simulation) == [(n + 1, "server_error", True) for n in bad]
    assert len(simulation.deliveries) == count - len(bad)
    assert simulation.now < (30 if len(bad) == 1 else 60)


@pytest.mark.parametrize("count", [1, 5_000])
@pytest.mark.parametrize("failure", [reply(500), reply(503), Reply(None)])
def test_an_outage_is_waited_out(failure, count):
    simulation = Simulation()
    simulation.answer = lambda events: failure if simulation.now < 600 else ingested(events)
    assert len(simulation.run(rows(count)).deliveries) == count
    assert len(simulation.requests) < 1_000


def test_a_flaky_server_costs_no_event():
    simulation = Simulation(sandbox={"fault_rate": 0.4}, max_events=20).run(rows(4_000))
    assert numbers(simulation.sandbox.events) == list(range(4_000))
    assert simulation.deaths == []


def test_blocked_events_with_no_others_beside_them_do_not_stop_the_run():
    simulation = Simulation(sandbox={"block": "DROP"}).run(rows(2, q="DROP"))
    assert fates(simulation) == [(1, "blocked", True), (2, "blocked", True)]


def test_an_address_that_never_answered_is_given_up_early():
    refused = Reply(None, b"no connection (Connection refused)", connected=False)
    simulation = Simulation(lambda events: refused, first_contact=8)
    with pytest.raises(RunStopped, match="Connection refused"):
        simulation.run(rows(10))
    assert simulation.now < 9


def test_a_user_on_many_devices_does_not_hold_up_the_rest():
    busy = rows(40_000, devices=500, user_id="busy-user")
    others = [row(n, device_id=f"other-{n}") for n in range(2_000)]
    simulation = Simulation(ingested, id_rate=90, memory_bytes=5_000_000).run(busy + others)
    assert simulation.finished_at(lambda event: event.user is None) < 20
    assert simulation.heaviest < 7_000_000
    positions = [e.position for _, e in simulation.deliveries if e.key == "device-00007"]
    assert positions == list(range(8, 40_000, 500))
