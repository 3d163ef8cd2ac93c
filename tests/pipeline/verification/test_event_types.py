"""Types that a project rejects, and types that share a code in their receipts."""

import itertools
import shutil

import pytest

from ampfill.transforms.core.receipts import type_code
from tests.pipeline.verification.support import findings, send_losing, verify
from tests.support import numbers, row, rows, send, write_jsonl

TWIN = next(
    name
    for name in map("Twin {}".format, itertools.count())
    if type_code(name) == type_code("Rejected")
)


@pytest.fixture(autouse=True)
def rejected(sandbox):
    sandbox.settings.block_event_type = "Rejected"
    write_jsonl("in/rejected", rows(5, start=100, event_type="Rejected"))


def test_a_type_that_is_never_shown_is_named_and_repaired_only_by_name(sandbox, clock):
    write_jsonl("in/identify", [row(200, event_type="$identify")])
    send_losing(sandbox, range(15))
    shutil.rmtree("ampfill-output/runs")  # As a run that is killed leaves no summary.
    clock.wait(hours=4)
    run = verify(sandbox, "--repair")
    assert findings(run, "found", "missing", "not_shown", "repaired") == (3, 15, 0, 6, 0)
    assert run.summary["verify"]["types_not_shown"] == {
        "Rejected": {"events": 5, "repaired": 0, "shares_code_with": []}
    }
    assert "--repair --repair_types Rejected" in run.text
    assert "Nothing is missing" not in run.text
    assert "Rejected" in (run.folder / "report.html").read_text()
    assert (
        "Did you mean 'Rejected'" in verify(sandbox, "--repair", "--repair_types", "Rejectd").text
    )
    assert verify(sandbox, "--repair_types", "Rejected").code == 2
    sandbox.settings.block_event_type = None
    run = verify(sandbox, "--repair", "--repair_types", "Rejected", "Clicked")
    assert findings(run, "repaired") == (3, 5)
    send(sandbox, "in").expect(delivered=5)
    clock.wait(hours=4)
    assert findings(verify(sandbox), "found", "duplicated", "not_shown") == (0, 20, 0, 1)


def test_a_type_that_was_shown_only_before_the_run_is_not_missing(sandbox, clock):
    sandbox.settings.block_event_type = None
    send(sandbox, "in")
    clock.wait(hours=24)
    sandbox.settings.block_event_type = "Rejected"
    write_jsonl("in/more", rows(3, start=300, event_type="Rejected"))
    send_losing(sandbox, range(5))
    clock.wait(hours=4)
    assert findings(verify(sandbox, "--repair"), "found", "not_shown", "repaired") == (3, 10, 3, 0)


def test_live_traffic_with_the_same_code_does_not_vouch_for_a_type(sandbox, clock):
    send(
        sandbox,
        write_jsonl("live", rows(3, start=500, event_type=TWIN)),
        "--output",
        "live-traffic",
    )
    send_losing(sandbox, range(5))
    clock.wait(hours=4)
    run = verify(sandbox, "--repair")
    assert findings(run, "missing", "not_shown", "repaired") == (3, 0, 5, 0)
    assert list(run.summary["verify"]["types_not_shown"]) == ["Rejected"]


def test_two_sent_types_with_one_code_are_repaired_only_together(sandbox, clock):
    send_losing(sandbox, range(5), lost=[2], event_type=TWIN)
    clock.wait(hours=4)
    for flags in ((), ("--repair_types", TWIN)):
        run = verify(sandbox, "--repair", *flags)
        assert findings(run, "found", "missing", "not_shown", "repaired") == (3, 4, 0, 6, 0)
        assert f"cannot tell it from {TWIN}" in run.text
    sandbox.settings.block_event_type = None
    assert findings(verify(sandbox, "--repair", "--repair_types", "Rejected"), "repaired") == (3, 6)
    send(sandbox, "in")
    assert numbers(sandbox.events) == [*range(5), *range(100, 105)]


def test_naming_one_of_two_unshown_types_with_one_code_repairs_neither(sandbox, clock):
    write_jsonl("in/twin", rows(2, start=200, event_type=TWIN, note="lost"))
    send_losing(sandbox, range(5))
    clock.wait(hours=4)
    run = verify(sandbox, "--repair", "--repair_types", "Rejected")
    assert findings(run, "not_shown", "repaired") == (3, 7, 0)
    assert run.summary["verify"]["types_not_shown"].keys() == {"Rejected", TWIN}
