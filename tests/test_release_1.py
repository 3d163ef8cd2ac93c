"""What commit 9c18797 derived, stored and accepted. Its own code made the fixtures.

Never make them again: add another folder for another release.
"""

import gzip
import json
import os
import re
import shutil
from pathlib import Path

import pytest

from ampfill.pipeline.commands.registry import COMMANDS
from tests.support import KEY, ROOT, ampfill

FIXTURES = ROOT / "tests/fixtures/release-1"
CASES = json.loads((FIXTURES / "cases.json").read_text())


WIDENED = {
    "input": ["gs://b/p", "bq://p.d.t"],
    "output": ["gs://b/p"],
    "api_key_file": ["gs://b/k"],
    "order": ["any", "time"],
    "format": ["avro", "parquet", "jsonl", "json", "csv"],
    "dialect": [
        "csv",
        "bigquery",
        "snowflake",
        "redshift",
        "postgres",
        "spark",
        "snowplow",
        "unquoted",
    ],
}
"""Template parameters that now take more, with what they took then."""

NEW_DEFAULTS = {"order": "auto", "skip_user_properties_sync": None}
NEW_ANSWERS = {name: ["--skip_user_properties_sync=false"] for name in ("segment", "extends")}
"""The changelog's upgrade steps, for old identifies."""
NEW_IDS = {"segment": 1, "extends": 1}
"""Each has a message with no messageId, whose insert_id now comes from its whole event."""


class Case:
    """One run of the release: its input, flags and output folder, and what it sent."""

    def __init__(self, name, sandbox):
        self.name, self.sandbox, self.flags = name, sandbox, CASES[name]
        shutil.copytree(FIXTURES / "inputs", ".", dirs_exist_ok=True)
        shutil.copytree(FIXTURES / name / "state", "state")
        [self.old_run] = Path("state/runs").iterdir()

    def run(self, command, *flags):
        url = self.sandbox.url + ("/v1/batch" if self.name == "gateway" else "/batch")
        return ampfill(command, *flags, "--endpoint", url)

    def events(self, file):
        lines = (FIXTURES / self.name / file).read_text().splitlines()
        return list(map(json.loads, lines))

    def move_history_here(self):
        """The ledger knows a finished file by its path and times, which a checkout changes."""
        [record] = Path("state/ledger/inputs").iterdir()
        stored, status = json.loads(gzip.decompress(record.read_bytes())), os.stat(self.flags[1])
        stored["readings"][0] |= {
            "path": os.path.abspath(self.flags[1]),
            "version": f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}",
        }
        record.write_bytes(gzip.compress(json.dumps(stored).encode()))


QUICK = ("by-name", "segment")


@pytest.fixture(
    params=[name if name in QUICK else pytest.param(name, marks=pytest.mark.long) for name in CASES]
)
def case(request, sandbox, monkeypatch):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    return Case(request.param, sandbox)


def insert_ids(events):
    """The release sent an event as often as one run's rows repeated it."""
    return sorted({event.get("insert_id") or event["messageId"] for event in events})


def test_rows_give_the_same_insert_ids(case):
    case.sandbox.settings.reject = "poison"
    assert (
        case.run("send", *case.flags, "--output", "fresh", *NEW_ANSWERS.get(case.name, ())).code
        == 3
    )
    today, then = map(insert_ids, (case.sandbox.events, case.events("sent.jsonl")))
    assert len(set(today) - set(then)) == len(set(then) - set(today)) == NEW_IDS.get(case.name, 0)


def test_a_finished_file_is_not_read_again(case):
    case.move_history_here()
    run = case.run("send", *case.flags, "--output", "state")
    assert run.code == 0, run.text
    assert run.summary["files"]["finished_before"] == 1
    assert case.sandbox.requests == []


def test_a_moved_file_passes_the_mapping_guard_and_sends_nothing_twice(case):
    run = case.run("send", *case.flags, "--output", "state")
    assert run.code == 3, run.text
    sent = len(case.events("sent.jsonl"))
    assert run.summary["already_sent"] == sent - NEW_IDS.get(case.name, 0)
    assert case.sandbox.requests == []


def test_the_mapping_guard_still_holds(case):
    run = case.run("send", *case.flags, "--timezone", "America/Lima", "--output", "state")
    assert run.code == 2
    assert case.sandbox.requests == []


def test_dead_letters_replay_as_the_same_events(case):
    case.run("replay", "--input", case.old_run, "--min_id_length", 3)
    assert insert_ids(case.sandbox.events) == insert_ids(case.events("replayed.jsonl"))


@pytest.mark.parametrize(
    ("command", "flags"), json.loads((FIXTURES / "flags.json").read_text()).items()
)
def test_every_flag_keeps_its_kind_default_and_choices(command, flags):
    today = {option.name: option for option in COMMANDS[command].flags}
    for name, released in flags.items():
        option = today[name]
        assert option.metadata["kind"].__name__ == released["kind"], name
        default = NEW_DEFAULTS.get(name, released["default"])
        assert json.loads(json.dumps(option.default)) == default, name
        assert set(option.metadata.get("choices", ())) >= set(released["choices"]), name


def test_every_template_parameter_is_kept_and_no_new_one_is_required():
    released = json.loads((FIXTURES / "template-parameters.json").read_text())
    metadata = json.loads((ROOT / "templates/metadata.json").read_text())
    today = {parameter["name"]: parameter for parameter in metadata["parameters"]}
    assert today.keys() >= released.keys()
    assert [name for name, one in today.items() if not one["isOptional"]] in (["output"], [])
    for name, parameter in released.items():
        for released_pattern, pattern in zip(
            parameter["regexes"], today[name].get("regexes", ()), strict=False
        ):
            assert pattern == released_pattern or name in WIDENED, name
        assert len(today[name].get("regexes", ())) <= len(parameter["regexes"]), name
    for name, values in WIDENED.items():
        assert all(re.match(today[name]["regexes"][0], value) for value in values), name
