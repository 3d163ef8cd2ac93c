"""Events go in time order where that changes the result."""

import random
import time
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ampfill.pipeline.sandbox.store import Response
from ampfill.transforms.core.events import FACTS
from ampfill.transforms.core.pairs import NewPairs
from ampfill.transforms.verdict.survey import Groups, links_among
from tests.support import T0, ampfill, row, rows, send, with_workers, write, write_jsonl


def upgrades(count, start=T0):
    """Users who are `free` on a phone and later `pro` on a laptop, shuffled."""
    given = [
        row(n, user_id=f"user-{n:05}", device_id=f"{device}-{n:05}", time=start + n + later)
        | {"user_properties": {"plan": plan}}
        for n in range(count)
        for device, plan, later in (("phone", "free", 0), ("laptop", "pro", 60_000))
    ]
    random.Random(1).shuffle(given)
    return given


def plans(sandbox):
    return [profile["plan"] for profile in sandbox.store.profiles.users.values()]


@pytest.mark.parametrize(
    "flags",
    [(), pytest.param(("--direct_num_workers", 2, "--batch_size", 50), marks=pytest.mark.long)],
)
def test_each_users_last_value_wins_across_devices(start_sandbox, flags):
    sandbox, given = start_sandbox(latency=0.01), upgrades(2_000)
    write_jsonl("in/a", given[::2])
    write_jsonl("in/b", given[1::2])
    send(sandbox, "in", "--skip_user_properties_sync", "false", *flags).expect(delivered=4_000)
    assert plans(sandbox) == ["pro"] * 2_000


def with_anonymous_upgrades(count):
    """Each user is then `team` on the phone, signed out."""
    later = [
        row(n, device_id=f"phone-{n:05}", time=T0 + n + 120_000, user_properties={"plan": "team"})
        for n in range(count)
    ]
    return [*later, *upgrades(count)]


def histories(sandbox):
    """Each person's plans, in their order of arrival."""
    found = defaultdict(list)
    for event in sandbox.events:
        found[event["event_properties"]["n"]].append(event["user_properties"]["plan"])
    return list(found.values())


@with_workers
def test_an_anonymous_event_goes_in_order_with_its_devices_user(sandbox, flags):
    path = write_jsonl("f", with_anonymous_upgrades(200))
    send(sandbox, path, "--skip_user_properties_sync=false", *flags).expect(delivered=600)
    assert histories(sandbox) == [["free", "pro", "team"]] * 200


def test_recent_events_change_profiles_in_order_with_no_flag(sandbox):
    run = send(sandbox, write_jsonl("f", upgrades(200, int(time.time() - 47 * 3_600) * 1000)))
    run.expect(exit_code=0, warnings_by_kind={"time_order": 400})
    assert plans(sandbox) == ["pro"] * 200


def test_a_throttled_device_holds_back_its_users_other_device(sandbox):
    throttled = []

    def throttle_once(events):
        if not throttled and any(event["device_id"] == "phone-00007" for event in events):
            throttled.append(True)
            return Response(429, {"throttled_devices": {"phone-00007": 9}})
        return None

    sandbox.intercept = throttle_once
    flags = ("--skip_user_properties_sync=false", "--throttle_wait", 0.3)
    send(sandbox, write_jsonl("f", upgrades(50)), *flags).expect(delivered=100)
    assert (throttled, plans(sandbox)) == ([True], ["pro"] * 50)


def test_todays_table_of_users_comes_after_their_history(sandbox):
    write_jsonl("events", upgrades(20))
    write_jsonl("users", [{"id": f"user-{n:05}", "plan": "team"} for n in range(20)])
    write("u.yaml", "kind: users\nuser_id: id\nuser_properties: {rest: true}")
    write("c.yaml", "inputs:\n  users: {input: users, mapping: u.yaml}\n  events: events")
    flags = ("--skip_user_properties_sync=false", "--endpoint", f"{sandbox.url}/batch")
    ampfill("send", "--config", "c.yaml", *flags).expect(exit_code=0)
    assert plans(sandbox) == ["team"] * 20


@pytest.mark.parametrize(
    ("users", "order", "is_sorted"),
    [
        ([None, "user-1", "user-1"], "auto", False),
        (["user-1", "user-2", "user-1"], "auto", False),
        ([None, "user-1", "user-2"], "any", False),
        ([None, None, None], "time", True),
    ],
)
def test_the_input_keeps_its_order_unless_that_matters(sandbox, users, order, is_sorted):
    given = [one | {"user_id": user} for one, user in zip(rows(3, devices=1), users, strict=True)]
    send(sandbox, write_jsonl("f", given[::-1]), "--order", order).expect(warnings_by_kind={})
    arrived = [event["event_properties"]["n"] for event in sandbox.events]
    assert arrived == ([0, 1, 2] if is_sorted else [2, 1, 0])


@given(st.lists(st.tuples(st.integers(100, 112), st.integers(0, 12)), min_size=1, max_size=25))
def test_a_group_is_all_that_devices_and_users_join(pairs):
    facts = np.zeros(len(pairs), FACTS)
    facts["device"], facts["user"] = zip(*pairs, strict=True)
    links, _ = links_among(NewPairs().among(facts))
    groups = Groups([links.tobytes()]).of(facts).tolist()
    joined = {one: {one} for pair in pairs for one in pair}
    for device, user in pairs:
        both = joined[device] | (joined[user] if user else set())
        joined |= dict.fromkeys(both, both)
    for (device, _), group in zip(pairs, groups, strict=True):
        assert [one == group for one in groups] == [other in joined[device] for other, _ in pairs]
