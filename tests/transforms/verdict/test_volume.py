"""--max_events, and the question about a night that brings far too much."""

from collections import Counter
from pathlib import Path

import pytest

import ampfill as library
from ampfill.transforms.core.volume import Volume
from ampfill.transforms.ledger.sends import Send, input_key, note_sends, stored_sends, volume_of
from tests.support import T0, ampfill, row, rows, send, write, write_jsonl

DAY = 86_400_000


def night(number, count=500, days=1):
    return [row(n, devices=5_000, time=T0 + (number + n % days) * DAY + n) for n in range(count)]


def kinds(run):
    return [question["kind"] for question in run.summary["questions"]]


def test_max_events_sends_nothing_if_the_run_has_more(sandbox):
    path = write_jsonl("a", [*rows(10), row(0), row(11, note="x" * 2_000)])
    run = send(sandbox, path, "--max_events", 9)
    [question] = run.summary["questions"]
    assert (run.code, question["count"], sandbox.requests) == (2, 10, [])
    assert [answer["line"] for answer in question["answers"]] == ["--max_events 10"]
    assert "higher --max_events" in send(sandbox, path, "--accept", question["kind"]).text
    send(sandbox, path, "--max_events", 10).expect(delivered=10, merged=1, dead_letters=1)
    more = write_jsonl("b", rows(11))
    send(sandbox, more, "--max_events", 0).expect(exit_code=2, delivered=0)
    send(sandbox, more, "--max_events", 1).expect(delivered=1, already_sent=10)


def test_max_events_is_for_all_inputs_together():
    write_jsonl("a", rows(3)), write_jsonl("b", rows(3, start=3))
    config = write("c.yaml", "max_events: 5\ninputs: {one: a, two: b}")
    with pytest.raises(library.UsageError, match="max_events=6"):
        library.check(config=config)
    assert ampfill("check", "--config", config, "--only", "one").code == 0


USUAL = Counter(dict.fromkeys(range(10, 15), 500))


@pytest.mark.parametrize(
    ("volume", "by_day", "is_spike"),
    [
        (Volume(5, USUAL), {15: 50_000}, True),
        (Volume(4, USUAL), {15: 50_000}, False),
        (Volume(5, USUAL), {15: 10_000}, False),
        (Volume(5, USUAL), {14: 5_000, 15: 5_001}, True),
        (Volume(5, USUAL + Counter({12: 4_600})), {15: 50_000}, False),
        (
            Volume(5, Counter({-99: 10**6, **dict.fromkeys(range(-15, 15), 500)})),
            {15: 50_000},
            True,
        ),
        (Volume(5, USUAL), dict.fromkeys(range(15, 115), 700), False),
        (Volume(5, USUAL), dict.fromkeys(range(15, 45), 500) | {20: 50_000}, True),
        (Volume(5, USUAL), dict.fromkeys(range(-90, 10), 500), True),
        (Volume(6, USUAL + Counter({60: 500})), dict.fromkeys(range(15, 60), 500), False),
        (Volume(5, USUAL, forgotten=Counter({3: 50_000})), {3: 50_000, 15: 500}, False),
        (Volume(5, USUAL), {}, False),
    ],
    ids=[
        *("bad join", "few sends", "small", "over midnight", "has had a large day"),
        *("large day long ago", "catching up", "bad join while catching up", "old history"),
        *("filling a gap", "forgotten run", "profiles"),
    ],
)
def test_what_is_a_spike(volume, by_day, is_spike):
    assert volume.is_spike(sum(by_day.values()) or 50_000, by_day) == is_spike


def test_a_bad_join_is_a_question_and_catching_up_is_not(sandbox):
    def send_night(name, given, *flags):
        return send(sandbox, write_jsonl(f"in/2023-11-{name}.jsonl", given), *flags)

    for number in range(5):
        send_night(number, night(number, 50)).expect(delivered=50)
    run = send_night(5, night(5, 10_500))
    assert (run.code, kinds(run), len(sandbox.events)) == (2, ["volume_spike"], 250)
    assert "brings 10,500 events, and its largest recent day had 50" in run.text
    catching_up = write_jsonl("in/2023-11-6.jsonl", night(5, 10_500, days=210))
    ampfill("check", "--input", catching_up).expect(exit_code=0, delivered=10_500)
    accepted = ampfill("check", "--input", "in/2023-11-5.jsonl", "--accept", "volume_spike")
    accepted.expect(exit_code=0, warnings_by_kind={"volume_spike": 10_500})


@pytest.mark.long
def test_each_named_input_has_its_own_volume(sandbox):
    flags = ("send", "--config", "c.yaml", "--endpoint", f"{sandbox.url}/batch")
    write("c.yaml", "inputs: {small: small, large: large}")
    for number in range(12):
        write_jsonl(f"small/{number}", night(number, 20))
        write_jsonl(
            f"large/{number}", [one | {"event_type": "Seen"} for one in night(number, 2_000)]
        )
        assert ampfill(*flags).code == 0
    assert len(list(Path("ampfill-output/ledger/sends").iterdir())) == 1
    write_jsonl("large/12", [one | {"event_type": "Seen"} for one in night(12, 15_000)])
    write_jsonl("new/0", [one | {"event_type": "Old"} for one in night(0, 30_000)])
    write("c.yaml", "inputs: {small: small, large: large, new: new}")
    ampfill(*flags).expect(exit_code=0, delivered=45_000)
    write_jsonl("small/13", night(13, 15_000))
    run = ampfill(*flags, installed=True)
    assert (run.code, "small brings 15,000" in run.text) == (2, True)
    assert ampfill(*flags, "--resend", "--only", "large").code == 0


def test_an_input_is_the_same_whatever_its_date_or_its_sql():
    def key(*paths):
        return input_key("", paths, "/m.yaml")

    assert key("/x/dt=2025-03-01/") == key("/x/dt=2025-12-31/") != key("/y/dt=2025-03-01/")
    assert key("/x/orders_9.csv") == key("/x/orders_10.csv", "/x/orders_11.csv") != key("/x/a.csv")
    assert key() != input_key("", (), "/other.yaml")


def test_old_sends_are_dropped_but_never_an_inputs_last():
    note_sends("ledger", [Send("000", "rare", 0, {0: 7})])
    for number in range(1, 100):
        note_sends("ledger", [Send(f"{number:03}", "nightly", number * 86_400, {number: 5})])
    sends = stored_sends("ledger")
    assert volume_of("rare", sends) == Volume(1, Counter({0: 7}))
    assert 30 <= volume_of("nightly", sends).sends < 40
