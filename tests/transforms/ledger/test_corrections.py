"""Rows that earlier releases misread. Their own code made the ledgers from the files beside them.

Never make those again: add another folder for another release.
"""

import json
import shutil
from pathlib import Path

import pytest

from tests.support import ROOT, ampfill, send, write, write_jsonl

MISREAD = ROOT / "tests/fixtures/release-2-misread"
CASES = json.loads((MISREAD / "cases.json").read_text())
MOVED_BY = {
    "half-of-day.csv": "half_of_day",
    "json-id.parquet": "json_type",
    "mixpanel-user.jsonl": "canonical_id",
    "padded-binary.parquet": "nul_padding",
    "padded-device.jsonl": "nul_padding",
    "second-header.csv": "second_header",
    "snowplow-app.jsonl": "app_device",
    "spark.parquet": "stored_instant",
    "zeros.xlsx": "number_format",
    "zone-in-format.csv": "zone_in_format",
}
DAY = 86_400_000
SENT_AT = 1_718_000_000_000
"""Its ledger has this day and the next."""


def upgraded(ledger="ledger"):
    shutil.copytree(MISREAD / ledger, "ampfill-output/ledger")


def padded(days, **more):
    return {"event_type": "Seen", "device_id": "other-1\0", "time": SENT_AT + days * DAY} | more


def open_letters():
    return json.loads(ampfill("status", "--json").text)["open_dead_letters"]


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_what_the_second_release_sent_is_not_sent_again(sandbox, name):
    upgraded()
    run = send(sandbox, shutil.copy(MISREAD / name, "renamed"), *CASES[name])
    assert (run.code in (0, 3), sandbox.requests) == (True, []), run.text
    for letter in run.letters:
        if name in MOVED_BY:
            assert (letter["reason"], letter["corrections"]) == (
                "read_differently",
                [MOVED_BY[name]],
            )
            assert MOVED_BY[name] in letter["message"]
        else:
            assert letter["reason"] == "changed_since_sent"
            assert "newer release" in letter["message"]
    assert run.letters or name not in MOVED_BY
    fresh = send(sandbox, "renamed", *CASES[name], "--output", "fresh")
    fresh.expect(exit_code=0, delivered=1)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_nor_what_the_first_sent(sandbox, name):
    upgraded("ledger-of-release-1")
    run = send(sandbox, shutil.copy(MISREAD / name, "renamed"), *CASES[name])
    assert (run.code in (0, 3), sandbox.requests) == (True, []), run.text


@pytest.mark.parametrize("flags", [(), ("--direct_num_workers", 2)])
def test_only_marked_rows_are_held_and_only_near_the_days_that_were_sent(sandbox, flags):
    upgraded()
    others = [padded(0, device_id="other-2"), padded(0, device_id="other-3", note="a\0")]
    path = write_jsonl("a", [*map(padded, range(-3, 5)), *others])
    ampfill("check", "--input", path).expect(delivered=6, dead_letters=4)
    send(sandbox, path, *flags).expect(delivered=6, dead_letters_by_reason={"read_differently": 4})
    days = {
        (event["time"] - SENT_AT) // DAY for event in sandbox.events if "-1" in event["device_id"]
    }
    assert days == {-3, -2, 3, 4}
    # The days that this release has sent since do not count.
    send(sandbox, write_jsonl("b", [padded(4, event_type="Later")])).expect(delivered=1)


def test_a_gap_between_the_days_of_one_receipt_file_is_not_held(sandbox):
    plain = [padded(days, device_id="other-2") for days in (0, 100)]
    send(sandbox, write_jsonl("a", plain))
    owner = Path("ampfill-output/ledger/ledger.json")
    stored = json.loads(owner.read_text())
    del stored["sent_before"]["nul_padding"]  # As before the release that made this correction.
    owner.write_text(json.dumps(stored))
    run = send(sandbox, write_jsonl("b", [padded(50), padded(100)]))
    run.expect(delivered=1, dead_letters_by_reason={"read_differently": 1})


def test_a_ledger_that_knows_a_later_correction_is_refused(sandbox):
    send(sandbox, write_jsonl("a", [padded(0)]))
    owner = Path("ampfill-output/ledger/ledger.json")
    owner.write_text(owner.read_text().replace("nul_padding", "from_the_future"))
    assert "newer ampfill" in send(sandbox, write_jsonl("b", [padded(1)])).text


@pytest.mark.long
@pytest.mark.parametrize("own_id", [{}, {"insert_id": "id-1"}])
@pytest.mark.parametrize(("choice", "sent"), [("skip", 0), ("send", 1)])
def test_changed_rows_settles_a_held_row(sandbox, own_id, choice, sent):
    upgraded()
    run = send(sandbox, write_jsonl("a", [padded(0, **own_id)]))
    assert "--changed_rows skip" in run.text.splitlines()[-1]
    replay = ("replay", "--input", "ampfill-output")
    ampfill(*replay).expect(dead_letters_by_reason={"read_differently": 1})
    ampfill(*replay, "--changed_rows", choice).expect(exit_code=0, delivered=sent)
    assert open_letters() == {}
    send(sandbox, shutil.copy("a", "b"), "--changed_rows", choice).expect(already_sent=1)


def test_a_key_makes_holding_needless_where_only_the_time_moved(sandbox):
    upgraded()
    mapping = "{event_type: event_type, user_id: user_id, time: time, key: [user_id]}"
    flags = (*CASES["half-of-day.csv"], "--mapping", write("m.yaml", mapping))
    send(sandbox, MISREAD / "half-of-day.csv", *flags).expect(exit_code=0, delivered=1)


def test_a_rows_dead_letter_keeps_what_its_file_said_of_it(sandbox):
    upgraded()
    for name in ("spark.parquet", "zeros.xlsx"):
        run = send(sandbox, MISREAD / name, *CASES[name], "--min_id_length", 20)
        again = ampfill("replay", "--input", run.folder, "--min_id_length", 5)
        assert [one["corrections"] for one in again.letters] == [[MOVED_BY[name]]]
