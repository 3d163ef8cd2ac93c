"""Each ordinary mistake has its outcome, and each answer to a question ends it."""

import html
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.support import ampfill, send, write
from tests.transforms.verdict.cases import CARD, HASH, HELD, MENDED, QUESTIONS

sizes = pytest.mark.parametrize("before", [20, pytest.param(300_000, marks=pytest.mark.long)])


def doubtful(sandbox):
    return [event for event in sandbox.events if event["device_id"] == "odd-device"]


def follow(answer):
    """Does what it says, and gives the flags to add."""
    meaning, line = answer["meaning"], answer["line"]
    if line.startswith("--"):
        return shlex.split(line)
    if line.startswith("ampfill init"):
        command, _, target = line.partition(" > ")
        return ["--mapping", write(target, ampfill(*shlex.split(command)[1:]).text)]
    path = Path(re.search(r"add this line to ([\w.]+)", meaning)[1])
    lines = path.read_text().splitlines()
    if "in place of its `where`" in meaning:
        lines = [one for one in lines if not one.startswith("where:")]
    path.write_text("\n".join([*lines, line]))
    return []


@sizes
@pytest.mark.parametrize("name", QUESTIONS)
def test_a_question_stops_the_run_with_nothing_sent(sandbox, name, before):
    kind, count, make = QUESTIONS[name]
    run = send(sandbox, *make(before))
    run.expect(exit_code=2, delivered=0, already_sent=0, status="stopped")
    assert (run.code, sandbox.requests) == (2, [])
    [question] = run.summary["questions"]
    assert (question["kind"], question["count"]) == (kind, count or run.summary["rows_read"])
    report = html.unescape((run.folder / "report.html").read_text())
    for text in (question["example"], *(answer["line"] for answer in question["answers"])):
        assert text and text in run.text and text in report
    stored = report + run.text + (run.folder / "summary.json").read_text()
    assert [one for one in (HASH, CARD, "c0ffee", "ada@example.com") if one in stored] == []
    assert list(Path("ampfill-output/ledger").glob("receipts/*.receipts")) == []


@pytest.mark.long
@pytest.mark.parametrize("name", QUESTIONS)
def test_each_answer_ends_its_question(sandbox, name):
    flags = QUESTIONS[name].make(20)
    mappings = {path: path.read_text() for path in Path().glob("*.yaml")}
    checked = ampfill("check", "--input", *flags)
    assert (checked.code, checked.events) == (2, [])
    questions = checked.summary["questions"]
    for answer in questions[0]["answers"]:
        for path, text in mappings.items():
            path.write_text(text)
        shutil.rmtree("ampfill-output")
        sandbox.reset()
        # In the same output folder, whose ledger must not mind that the mapping changes.
        assert send(sandbox, *flags).summary["questions"] == questions
        run = send(sandbox, *flags, *follow(answer))
        keeps_letters = answer["line"] == "--accept not_utf8"
        run.expect(exit_code=3 * keeps_letters, questions=[], already_sent=0)
        assert len(sandbox.events) == run.summary["delivered"] >= 20
        if answer["line"].startswith("--exclude"):
            assert not re.search(f"c0ffee|h4sh|{CARD}|@", str(sandbox.events))


@sizes
@pytest.mark.parametrize("name", HELD)
def test_a_doubtful_row_is_held_and_the_others_go(sandbox, name, before):
    reason, sent, make = HELD[name]
    run = send(sandbox, *make(before))
    run.expect(exit_code=3, dead_letters_by_reason={reason: 1}, delivered=before + sent)
    run.expect(already_sent=0, unsent=0)
    assert len(doubtful(sandbox)) == sent


@pytest.mark.long
@pytest.mark.parametrize("name", HELD)
def test_a_held_row_goes_only_when_it_is_accepted_and_then_once(start_sandbox, name):
    sandbox, (reason, sent, make) = start_sandbox(), HELD[name]
    flags = make(5)
    [letter] = send(sandbox, *flags).letters
    replay = ("replay", "--input", "ampfill-output")
    ampfill(*replay).expect(delivered=0, dead_letters_by_reason={reason: 1})
    assert reason in ampfill("status").text
    advice = shlex.split(re.search("replay it with `(.*?)`", letter["message"])[1])
    ampfill(*replay, *advice).expect(exit_code=0, delivered=1)
    assert (len(doubtful(sandbox)), sandbox.store.duplicates) == (sent + 1, 0)
    assert "Open dead letters: 0" in ampfill("status").text
    for path in Path("in").iterdir():
        path.touch()
    send(sandbox, *flags, *advice).expect(exit_code=0, delivered=0)


@sizes
@pytest.mark.parametrize("name", MENDED)
def test_a_plain_mistake_is_mended_and_counted(sandbox, name, before):
    kind, expected, make = MENDED[name]
    run = send(sandbox, *make(before))
    run.expect(exit_code=0, already_sent=0, delivered=before + len(expected))
    events = doubtful(sandbox)
    assert [{k: e.get(k) for k in one} for e, one in zip(events, expected, strict=True)] == expected
    assert run.summary["warnings_by_kind"][kind]
    assert kind in run.text.partition("Mended:")[2].partition("Notes:")[0]
    is_merged = kind in ("identical_rows", "repeated_order_skipped")
    run.expect(merged=int(is_merged), filtered=int(is_merged or kind == "deleted_rows"))
