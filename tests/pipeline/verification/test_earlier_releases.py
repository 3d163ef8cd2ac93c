"""Ledgers that each format version wrote. The first two do not say when a receipt was earned."""

import shutil

import pytest

from tests.pipeline.verification.support import findings, send_losing, verify
from tests.support import ROOT, numbers, rows, send, write_jsonl

FIXTURES = ROOT / "tests/fixtures"


def as_the_first_release_sent(sandbox, clock):
    """It sent ten rows, and the last was lost."""
    shutil.copytree(FIXTURES / "format-1", "ampfill-output")
    clock.set("2026-12-21T12:53:57")
    send(sandbox, write_jsonl("f", rows(9)), "--output", "as-it-sent")
    clock.wait(hours=4)


def test_a_first_release_ledger_is_verified_from_its_summaries(sandbox, clock):
    as_the_first_release_sent(sandbox, clock)
    assert findings(verify(sandbox, "--repair"), "found", "missing") == (3, 9, 1)
    send(sandbox, write_jsonl("f", rows(10))).expect(delivered=1, already_sent=9)


def test_without_its_summaries_nothing_is_repaired(sandbox, clock):
    as_the_first_release_sent(sandbox, clock)
    shutil.rmtree("ampfill-output/runs")
    assert findings(verify(sandbox, "--repair"), "found", "not_shown", "repaired") == (3, 9, 1, 0)


def as_the_second_release_sent(sandbox, clock, name, nights):
    """Each night had ten rows, and lost its second."""
    shutil.copytree(FIXTURES / "release-2-nights" / name, "ampfill-output")
    for night in range(nights):
        clock.set(f"2030-03-{night + 1:02}T10:20")
        lost = [night * 10 + 1]
        send_losing(sandbox, range(night * 10, night * 10 + 10), lost, "--output", "as-it-sent")
    clock.wait(hours=4)
    sandbox.settings.export_gap = "20300302T10"


def test_the_second_releases_runs_are_judged_apart(sandbox, clock):
    as_the_second_release_sent(sandbox, clock, "apart", nights=3)
    run = verify(sandbox, "--repair")
    assert findings(run, "found", "missing", "unverified", "repaired") == (3, 18, 2, 10, 2)
    send(sandbox, "in").expect(delivered=2)


@pytest.mark.long
def test_receipts_that_it_merged_may_be_of_any_earlier_hour(sandbox, clock):
    as_the_second_release_sent(sandbox, clock, "merged", nights=10)
    shutil.rmtree("ampfill-output/runs", ignore_errors=True)
    assert findings(verify(sandbox, "--repair"), "found", "repaired") == (1, 81, 0)
    sandbox.settings.export_gap = None
    assert findings(verify(sandbox, "--repair"), "found", "repaired") == (3, 90, 10)
    send(sandbox, "in").expect(delivered=10)
    assert numbers(sandbox.events) == list(range(100))


def test_version_3_keeps_its_sendings_findings_and_suppressed_ids(sandbox, clock):
    """Nine nights of four rows were merged and verified. One was lost, and one is suppressed."""
    shutil.copytree(FIXTURES / "format-3-verified", "ampfill-output")
    clock.set("2030-04-01T10:20")
    assert findings(verify(sandbox), "found", "missing") == (3, 34, 1)
    assert sandbox.hours_asked == []
    assert findings(verify(sandbox, "--repair"), "repaired") == (3, 1)
    assert sandbox.hours_asked[0] == "20300303T10"
    send_losing(sandbox, range(36), lost=[9]).expect(delivered=1, already_sent=34, suppressed=1)
