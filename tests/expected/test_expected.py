"""What each kind of mapping makes of a few rows, in each format.

A YAML file beside this one has a `mapping`, `flags`, the `formats` to try, and `rows`. Each row has
its `events`, or the reason for its `dead_letter`. Under `differences` are the fields that differ in
some formats, where null stands for an absent one.

An insert_id that changes here makes earlier ledgers send its row again. Such a change needs a line
in transforms/ledger/corrections.py.
"""

import random
from pathlib import Path

import pytest
import yaml

from ampfill.transforms.core.doubts import ACCEPTABLE
from tests.random_rows import dirtied_row
from tests.support import KEY, MappedInput, ampfill, write
from tests.writers import TYPED, WRITERS

CASES = {
    path.stem: yaml.safe_load(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.yaml"))
}
IN_EACH_FORMAT = [(name, form) for name, case in CASES.items() for form in case["formats"]]
FROM_THE_CLOCK = ("time", "timestamp", "insert_id", "messageId")


def write_input(case, rows, form):
    """Gives the input's path, and then the flags that map it."""
    path = Path(f"{case.get('file', 'rows')}.{form}")
    path.parent.mkdir(parents=True, exist_ok=True)
    WRITERS[form](rows, path)
    flags = [path, *case.get("flags", "").split()]
    if (mapping := case.get("mapping")) and not mapping.isalnum():
        mapping = write("mapping.py" if "def " in mapping else "mapping.yaml", mapping)
    return [*flags, "--mapping", mapping] if mapping else flags


def found(case, form):
    mapped = MappedInput(*write_input(case, [one["row"] for one in case["rows"]], form))
    outcomes, first = [{"events": []} for _ in case["rows"]], 2 if form in ("csv", "xlsx") else 1
    for encoded, event in zip(mapped.encoded, mapped.events, strict=True):
        # A profile's time and insert_id come from the run's own.
        for name in FROM_THE_CLOCK if "kind:" in case.get("mapping", "") else ():
            event.pop(name, None)
        outcomes[encoded.position - first]["events"].append(event)
    for letter in mapped.letters:
        outcomes[letter.position - first]["dead_letter"] = letter.reason
    return outcomes


def expected(entry, form):
    outcome = {name: entry[name] for name in ("events", "dead_letter") if name in entry}
    for other in (one for one in entry.get("differences", ()) if form in one["formats"]):
        if "dead_letter" in other:
            return {"events": [], "dead_letter": other["dead_letter"]}
        outcome["events"] = [
            {name: value for name, value in (event | changes).items() if value is not None}
            for event, changes in zip(entry["events"], other["events"], strict=True)
        ]
    return outcome


@pytest.mark.parametrize(("name", "form"), IN_EACH_FORMAT)
def test_each_row_gives_its_events(name, form):
    case = CASES[name]
    assert found(case, form) == [expected(entry, form) for entry in case["rows"]]


@pytest.mark.long
@pytest.mark.parametrize(("name", "form"), [*IN_EACH_FORMAT, ("by-name", "db"), ("users", "db")])
def test_dirty_rows_are_all_accounted_for_and_their_letters_replay(
    sandbox, monkeypatch, name, form
):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    case, chance = CASES[name], random.Random(f"{name} {form}")
    clean = [entry["row"] for entry in case["rows"]]
    given = clean + [dirtied_row(row, chance, 0.03, form in TYPED) for row in clean * 100]
    path, *flags = write_input(case, given, form)
    source = ["--input", path]
    if form == "db":
        source = ["--database", f"sqlite:///{path}", "--query", "SELECT * FROM t"]
    api = "/v1/batch" if "gateway" in flags else "/batch"
    common = ["--endpoint", sandbox.url + api, "--accept", ",".join(ACCEPTABLE)]

    first = ampfill("send", *source, *flags, *common)
    assert (first.code in (0, 3), first.summary["rows_read"]) == (True, len(given)), first.text
    again = ampfill("replay", "--input", "ampfill-output", "--min_id_length", 1, *common)
    assert again.code in (0, 3), again.text
    for run in filter(lambda run: run.folder, (first, again)):
        read, filtered, fanned_out = run.counts("rows_read", "filtered", "fanned_out")
        assert read - filtered + fanned_out == sum(
            run.counts("delivered", "already_sent", "dead_letters")
        )
        assert len(run.letters) == run.summary["dead_letters"]
