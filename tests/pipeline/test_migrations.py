"""What each format version stored. Never make a fixture again: add one for a new version."""

import itertools
import json
import shutil
from pathlib import Path

import pytest

from ampfill.pipeline.migrations import migrate
from ampfill.transforms.ledger.corrections import read_windows
from ampfill.transforms.ledger.event_types import noted_types, types_of_untyped
from ampfill.transforms.ledger.folder import FORMAT_VERSION, receipts_folder
from ampfill.transforms.ledger.history import History
from ampfill.transforms.ledger.receipts.files import SENT_EVENTS, list_receipt_files
from ampfill.transforms.ledger.receipts.in_flight import marked_hours
from ampfill.transforms.ledger.sends import stored_sends
from ampfill.transforms.results.summary import read_summary
from ampfill.transforms.runtime import storage
from tests.support import (
    ROOT,
    ampfill,
    cut_off_after,
    numbers,
    row,
    rows,
    send,
    status,
    write_jsonl,
)

FIXTURES = ROOT / "tests/fixtures"
OUTPUTS = ["format-1", "format-2/state", "release-2-nights/apart", "format-3/state"]


def restored(name, output="ampfill-output"):
    return storage.absolute(shutil.copytree(FIXTURES / name, output))


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def meaning_of(ledger):
    """All that a ledger says, whatever its files are called and however often they repeat it."""
    receipts = {
        (file.family, sending, receipt.tobytes())
        for file in list_receipt_files(receipts_folder(ledger))
        for sending, some in (
            file.read_sendings() if file.family in SENT_EVENTS else {None: file.read()}
        ).items()
        for receipt in some
    }
    types = noted_types(ledger), types_of_untyped(ledger)
    readings = History(ledger).earlier().readings
    return (
        receipts,
        types,
        readings,
        read_windows(ledger),
        marked_hours(ledger),
        stored_sends(ledger),
    )


def test_what_version_1_stored_still_opens(sandbox):
    """It sent rows 0 to 9. Rows 20 and 21 are its dead letters."""
    restored("format-1")
    [old_run] = Path("ampfill-output/runs").iterdir()
    summary = read_summary(str(old_run))
    assert summary.delivered == status()["events_sent"] == 10
    assert summary.dead_letters_by_reason == {"id_too_short": 1, "rejected": 1}
    changed_and_new = [row(3, plan="pro"), row(30)]
    run = send(sandbox, write_jsonl("again", [*rows(10), *changed_and_new]))
    run.expect(already_sent=10, delivered=1, dead_letters_by_reason={"read_differently": 1})
    flags = ("--endpoint", f"{sandbox.url}/batch", "--min_id_length", 3)
    ampfill("replay", "--input", old_run, *flags).expect(exit_code=0)
    assert numbers(sandbox.events) == [20, 21, 30]
    assert status()["events_sent"] == 13


def test_what_version_2_stored_still_opens(sandbox):
    shutil.copytree(FIXTURES / "format-2", ".", dirs_exist_ok=True)
    flags = ("--config", "ampfill.yaml", "--endpoint", f"{sandbox.url}/batch")
    stored = status("--output", "state")
    assert stored["events_sent"] == 9
    assert stored["open_dead_letters"] == dict.fromkeys(
        ("rejected", "id_too_short", "changed_since_sent"), 1
    )
    ampfill("send", *flags).expect(delivered=0, already_sent=10, dead_letters=2)
    ampfill("replay", *flags, "--min_id_length", 3).expect(delivered=2, dead_letters=1)
    assert numbers(sandbox.events) == [3, 13]


def test_what_version_3_stored_still_opens(sandbox):
    restored("format-3/state")
    assert status()["open_dead_letters"] == {"read_differently": 1}
    ampfill("replay", "--input", "ampfill-output", "--endpoint", f"{sandbox.url}/batch").expect(
        dead_letters_by_reason={"read_differently": 1}
    )
    run = send(sandbox, write_jsonl("a", rows(2, start=50, plan="pro")))
    run.expect(warnings_by_kind={"changed_in_flight": 2})
    send(sandbox, FIXTURES / "format-3/reload.jsonl", "--mapping", "ga4").expect(
        warnings_by_kind={"repeated_order_skipped": 1}
    )
    assert sandbox.requests == []


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_migration_ends_at_todays_version_and_then_does_nothing(name):
    ledger = migrate(restored(name))
    migrated = files_in(ledger)
    assert json.loads(migrated[Path(ledger, "ledger.json")])["format_version"] == FORMAT_VERSION
    migrate(storage.absolute("ampfill-output"))
    assert files_in(ledger) == migrated


@pytest.mark.parametrize("name", OUTPUTS)
def test_a_migration_that_is_cut_off_at_any_change_loses_nothing(name):
    expected = meaning_of(migrate(restored(name, "whole")))
    assert expected[0]
    for allowed in itertools.count():
        output = restored(name, f"cut-after-{allowed}")
        with cut_off_after(allowed):
            try:
                migrate(output)
                break
            except KeyboardInterrupt:
                pass
        assert meaning_of(migrate(output)) == expected, f"cut off after {allowed} changes"
    assert allowed > 1


@pytest.mark.parametrize("name", ["format-1", "format-3/state"])
def test_check_and_status_leave_an_old_ledger_as_it_is(name):
    before = files_in(f"{restored(name)}/ledger")
    assert status()["events_sent"]
    run = ampfill("check", "--input", write_jsonl("a", rows(10)))
    assert run.summary["already_sent"] == 10 or name != "format-1"
    assert run.code in (0, 3), run.text
    assert files_in(storage.absolute("ampfill-output/ledger")) == before
