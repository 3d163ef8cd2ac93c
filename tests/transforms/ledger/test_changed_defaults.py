"""Rows whose events changed with the defaults of 3.0. Commit d6cbc7f sent them and made the ledger.

Never make that again: add another folder for another release.
"""

import json
import shutil

import pytest

from tests.support import ROOT, ampfill, send

FIXTURES = ROOT / "tests/fixtures/release-3-defaults"
CASES = json.loads((FIXTURES / "cases.json").read_text())
"""Each has the flags that it was sent with, and the answers that it needs today."""

HELD = {
    "null-property.csv": {"changed_since_sent": 2},
    "null-ids.csv": {"changed_since_sent": 1},
    "null-in-python.csv": {"changed_since_sent": 1},
    "null-in-template.csv": {"missing_field": 1},
    "null-in-key.csv": {"missing_key": 1},
    "null-before-fallback.csv": {"read_differently": 1},
    "null-in-python-type.csv": {"read_differently": 1},
}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_what_the_third_release_sent_is_not_sent_again(sandbox, name):
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    shutil.copytree("ledger", "ampfill-output/ledger")
    run = send(sandbox, name, *CASES[name]["flags"], *CASES[name]["answers"])
    held = HELD.get(name, {})
    sent = run.summary["rows_read"] - sum(held.values())
    run.expect(already_sent=sent, dead_letters_by_reason=held)
    assert sandbox.requests == []


def test_a_replay_does_not_take_over_the_former_defaults(sandbox):
    shutil.copytree(FIXTURES / "runs", "ampfill-output/runs")
    flags = ("--min_id_length", 3, "--endpoint", f"{sandbox.url}/batch")
    ampfill("replay", "--input", "ampfill-output", *flags).expect(exit_code=0, delivered=1)
    assert [event["$skip_user_properties_sync"] for event in sandbox.events] == [True]
