"""Sessions that a gap makes: within a run, across runs, and beside a preset's own."""

import random
from contextlib import closing

import numpy as np
import pytest

from ampfill.transforms import sessions
from ampfill.transforms.core.events import FACTS, NEEDS_SESSION
from ampfill.transforms.core.receipts import SLOTS
from ampfill.transforms.ledger.sessions import StoredSessions
from tests.support import KEY, T0, ampfill, row, send, with_workers, write, write_jsonl

MINUTE = 60_000
BASIC = "event_type: event_type\ndevice_id: device_id\ntime: time\n"
GAP = "session_id: {gap: 30m}"


def at(*minutes, device="device-1", **more):
    return [row(device_id=device, time=T0 + one * MINUTE, **more) for one in minutes]


def found(events):
    """Each event's minute, with that of its session."""
    pairs = ((event["time"], event.get("session_id")) for event in events)
    return sorted(((a - T0) // MINUTE, b and (b - T0) // MINUTE) for a, b in pairs)


def mapping(text=BASIC + GAP):
    return "--mapping", write("m.yaml", text)


@with_workers
@pytest.mark.parametrize("more", ["", "\nkey: [time]"], ids=["derived", "keyed"])
def test_a_session_goes_on_across_two_runs(sandbox, flags, more):
    flags = (*flags, *mapping(BASIC + GAP + more))
    write_jsonl("in/a", at(100, 20))
    write_jsonl("in/b", at(45, 0))
    send(sandbox, "in", *flags).expect(delivered=4)
    path = write_jsonl("in/c", at(200, 110, 100))
    assert found(ampfill("check", "--input", path, *flags).events) == [(110, 100), (200, 200)]
    send(sandbox, "in", *flags).expect(delivered=2, already_sent=1)
    assert found(sandbox.events) == [(0, 0), (20, 0), (45, 0), (100, 100), (110, 100), (200, 200)]


def test_late_rows_change_no_other_row(sandbox):
    first = at(0, 25, 50, 75, 130, 3_000)
    send(sandbox, write_jsonl("a", first), *mapping())
    run = send(sandbox, write_jsonl("a", first + at(-10, 37, 105, 160, 191)), *mapping())
    run.expect(exit_code=0, already_sent=6)
    assert found(sandbox.events[6:]) == [(-10, -10), (37, 0), (105, 0), (160, 130), (191, 191)]


def test_the_session_is_no_part_of_the_id():
    path = write_jsonl("a", at(0, 20))
    runs = [ampfill("check", "--input", path, *mapping(BASIC + more)) for more in ("", GAP)]
    assert [event | {"session_id": T0} for event in runs[0].events] == runs[1].events


def test_check_and_a_refused_run_store_none(sandbox):
    text = BASIC + GAP + "\nevent_properties: {rest: true}"
    path = write_jsonl("a", at(0, password="c0ffee"))
    ampfill("check", "--input", path, *mapping(text), "--exclude", "password").expect(delivered=1)
    send(sandbox, path, *mapping(text)).expect(exit_code=2)
    send(sandbox, write_jsonl("b", at(10)), *mapping(text))
    assert found(sandbox.events) == [(10, 10)]


@pytest.mark.parametrize(
    "text",
    [
        f"extends: amplitude\n{GAP}",
        BASIC + "session_id: [session_id, {gap: 30m}]",
        BASIC + "session_id: {column: session_id, gap: 30m}",
    ],
)
def test_it_fills_only_what_is_empty(text):
    own = [*at(10, 300, session_id=T0), *at(500, session_id=-1), *at(600, session_id=7)]
    given = [one | {"event_time": one["time"]} for one in own + at(320, 400, 510)]
    run = ampfill("check", "--input", write_jsonl("a", given), *mapping(text))
    assert run.code == 0, run.text
    assert found(one for one in run.events if one["session_id"] != -1) == [
        *((10, 0), (300, 0), (320, 0), (400, 400), (510, 510), (600, 600))
    ]


@pytest.mark.parametrize(
    "code",
    [
        "def to_events(row): return {k: row[k] for k in ('event_type', 'device_id', 'time')}",
        "extends = 'm.yaml'\ndef reshape(event): return event",
        "extends = 'm.yaml'\ndef reshape(event, session_id=None): return session_id or event",
    ],
)
def test_in_python(code):
    mapping(BASIC)
    flags = "--mapping", write("m.py", f"session_id = {{'gap': '5m'}}\n{code}")
    run = ampfill("check", "--input", write_jsonl("a", at(0, 5, 11)), *flags)
    assert found(run.events) == [(0, 0), (5, 0), (11, 11)]


def test_inputs_share_sessions_and_one_with_no_gap_gets_none():
    write("gap.yaml", BASIC + GAP)
    for name, minutes in (("a", (0, 40)), ("b", (20,)), ("c", (30,))):
        write_jsonl(name, at(*minutes))
    inputs = "a: {input: a, mapping: gap.yaml}, b: {input: b, mapping: gap.yaml}, c: c"
    run = ampfill("check", "--config", write("c.yaml", f"inputs: {{{inputs}}}"), "--partitions", 3)
    assert found(run.events) == [(0, 0), (20, 0), (30, None), (40, 0)]


@pytest.mark.parametrize(("destination", "api"), [("batch", "/batch"), ("gateway", "/v1/batch")])
def test_a_held_row_gets_its_session_when_it_is_replayed(sandbox, monkeypatch, destination, api):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    flags = *mapping(BASIC + GAP + "\nevent_properties: {rest: true}"), "--destination", destination
    send(sandbox, write_jsonl("a", at(0, 20)), *flags, api=api)
    send(sandbox, write_jsonl("b", at(20, note="new")), *flags, api=api).expect(dead_letters=1)
    ampfill("replay", "--input", "ampfill-output", "--changed_rows", "send").expect(delivered=1)
    sent = [one for request in sandbox.requests for one in request["events"]]
    assert [one.get("session_id") or one["context"]["sessionId"] for one in sent] == [T0] * 3


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("{gap: 30}", "with its unit"),
        ("{gap: 0m}", "from 1s to 24h"),
        ("{gap: 25h}", "from 1s to 24h"),
        ("{gap: }", "like 30m"),
        ("{gaps: 30m}", "Did you mean 'gap'?"),
        ("{gap: 30m, by: user}", "unknown key 'by'"),
        ("[{gap: 30m}, n]", "a rule after its `gap`"),
    ],
)
def test_a_mistake_is_named(rule, words):
    flags = mapping(f"{BASIC}session_id: {rule}")
    run = ampfill("check", "--input", write_jsonl("a", at(0)), *flags)
    assert (run.code, words in run.text) == (2, True), run.text


@pytest.mark.parametrize("seed", range(5))
def test_any_order_and_any_parts_give_what_a_sort_gives(seed, monkeypatch, tmp_path):
    monkeypatch.setattr(sessions, "_AT_ONCE", 50)
    monkeypatch.setattr("ampfill.transforms.runtime.spill._HELD_BYTES", 2_000)
    chance, gap = random.Random(seed), 30 * MINUTE
    devices = [chance.getrandbits(64) for _ in range(6)]
    events = [(chance.choice(devices), T0 + chance.randrange(5_000) * MINUTE) for _ in range(1_500)]
    expected, latest = {}, {}
    for device, time in sorted(events):
        last, start = latest.get(device, (0, 0))
        expected[device, time] = start if time - last <= gap else time
        latest[device] = time, expected[device, time]
    cut = T0 + chance.randrange(1_000, 4_000) * MINUTE
    for run, night in enumerate([e for e in events if (e[1] < cut) == x] for x in (True, False)):
        facts = np.zeros(len(night), FACTS)
        facts["device"], facts["time"] = zip(*night, strict=True)
        facts["session"] = NEEDS_SESSION
        store = StoredSessions(str(tmp_path), str(tmp_path), f"run{run}")
        with closing(sessions.Sessions(gap, range(SLOTS), store)) as made:
            for part in np.array_split(facts, 20):
                made.add(part)
            made.settle()
            starts = [made.next_starts(len(part)) for part in np.array_split(facts, 7)]
        assert np.concatenate(starts).tolist() == [expected[one] for one in night]
