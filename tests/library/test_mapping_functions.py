import dataclasses
import functools
import importlib.util
import json
import sys
import threading
from pathlib import Path

import apache_beam as beam
import pytest

import ampfill
from ampfill.transforms.events.mapping.python.functions import source_of
from tests.support import ampfill as command
from tests.support import numbers, row, rows, write, write_jsonl

CODE = """
import dataclasses, functools, logging

NAMES = {"Clicked": "Tapped"}
TODAY = "Monday"
LOG = logging.getLogger("mine")

def name_of(row):
    return NAMES.get(row["event_type"])

def to_events(row, prefix="app"):
    LOG.debug("mapping")
    return {
        "event_type": name_of(row),
        "device_id": f"{prefix}:{row['device_id']}",
        "time": row["time"],
        "event_properties": {"n": 1 // (row["n"] - 3) * 0 + row["n"], "day": TODAY},
    }

def with_prefix(prefix):
    return lambda row: to_events(row, prefix)

@dataclasses.dataclass
class Mapper:
    prefix: str

    def __call__(self, row):
        return self.events(row)

    def events(self, row):
        return to_events(row, self.prefix)
"""


@pytest.fixture
def load(monkeypatch):
    """As Airflow loads a DAG's file: under a name that no other process can import."""

    def load(code=CODE):
        path = Path(write(f"dags/dag{len(list(Path().glob('dags/*.py')))}.py", code)).resolve()
        spec = importlib.util.spec_from_file_location(f"unusual_prefix_{path.stem}", path)
        monkeypatch.setitem(sys.modules, spec.name, importlib.util.module_from_spec(spec))
        spec.loader.exec_module(sys.modules[spec.name])
        return sys.modules[spec.name]

    return load


def send(sandbox, path, mapping, **keywords):
    return ampfill.send(input=path, mapping=mapping, endpoint=f"{sandbox.url}/batch", **keywords)


@pytest.mark.long
def test_it_gives_the_events_of_the_same_file_in_helper_processes_too(load):
    path = write_jsonl("a", rows(32_000, devices=5_000))
    found = []
    for mapping in (load().to_events, write("m.py", CODE)):
        summary = ampfill.check(input=path, mapping=mapping, processes=1)
        assert (summary.delivered, summary.dead_letters) == (31_999, 1)
        [example] = summary.dead_letter_examples["mapping_error"]
        assert example.message.startswith("ZeroDivisionError at line 17")
        [events] = Path().glob(f"ampfill-output/runs/{summary.run_id}/events/*")
        found.append(events.read_bytes())
    assert found[0] == found[1]


def test_one_that_a_helper_could_not_load_runs_here(load):
    cached = load(
        CODE.replace("NAMES.get", "names().get") + "@functools.cache\ndef names(): return NAMES"
    )
    path = write_jsonl("a", rows(32_000, devices=5_000))
    assert ampfill.check(input=path, mapping=cached.to_events).delivered == 31_999


FORMS = {
    "function": lambda module, _: module.to_events,
    "closure": lambda module, prefix: module.with_prefix(prefix),
    "partial": lambda module, prefix: functools.partial(module.to_events, prefix=prefix),
    "object": lambda module, prefix: module.Mapper(prefix),
    "method": lambda module, prefix: module.Mapper(prefix).events,
}


@pytest.mark.parametrize("form", FORMS)
def test_its_identity_is_the_code_and_the_values_that_identify_an_event(load, form):
    def identity(old="", new="", prefix="web"):
        assert old in CODE
        return source_of(FORMS[form](load(CODE.replace(old, new)), prefix)).identity

    assert identity() == identity('"Monday"', '"Tuesday"') == identity("\ndef ", "\n# Why.\ndef ")
    assert identity() == identity('"day": TODAY', '"day": TODAY, "more": 1')
    assert identity() != identity('"Tapped"', '"Pressed"')
    assert identity() != identity("NAMES.get(", "NAMES.pop(")
    assert identity() != identity('row["time"]', 'row["time"] + 1')
    assert identity() != (
        identity('"app"', '"ios"') if form == "function" else identity(prefix="ios")
    )


def test_the_programs_own_classes_stay_as_they_were(load, sandbox):
    module = load(
        CODE.replace("row, self.prefix)", "row, Kind(self.prefix).text())")
        + "import enum\nclass Kind(enum.Enum):\n WEB = 'web'\n def text(self): return self.value"
    )
    mapper, methods = module.Mapper("web"), (module.Mapper.events, module.Kind.text)
    assert send(sandbox, write_jsonl("a", rows(2)), mapper).delivered == 2
    assert send(sandbox, write_jsonl("b", rows(3)), mapper).delivered == 1
    with beam.Pipeline() as pipeline:
        sink = ampfill.WriteToAmplitude(mapping=mapper, endpoint=f"{sandbox.url}/batch")
        pipeline | beam.Create(rows(2, start=4)) | sink
    assert numbers(sandbox.events) == [0, 1, 2, 4, 5]
    assert (module.Mapper.events, module.Kind.text) == methods


def test_a_function_with_no_source_is_known_by_its_bytecode():
    def identity(text):
        return source_of(eval(text, {"KIND": "Paid"})).identity

    text = "lambda row: row | {'event_type': [KIND for _ in 'a'][0]}"
    assert identity(text) == identity(text) != identity(text.replace("'a'", "'b'"))


def test_a_changed_function_is_refused_and_a_changed_property_is_not(load, sandbox):
    assert send(sandbox, write_jsonl("in/a", rows(3)), load().to_events).delivered == 3
    write_jsonl("in/b", rows(3, start=4))
    with pytest.raises(ampfill.UsageError, match="the function's code, or a value that it reads"):
        send(sandbox, "in", load().with_prefix("web"))
    assert send(sandbox, "in", load(CODE.replace("Monday", "Friday")).to_events).delivered == 3


def test_its_key_is_an_attribute(sandbox):
    def to_events(row):
        return {name: value for name, value in row.items() if name != "n"}

    to_events.key = ["n"]
    send(sandbox, write_jsonl("a", [row(1)]), to_events)
    assert send(sandbox, write_jsonl("b", [row(1, time=10**12)]), to_events).already_sent == 1


def test_a_suppressed_id_is_found_in_the_column_that_it_reads(sandbox):
    @dataclasses.dataclass
    class Mapper:
        def events(self, row):
            return {"event_type": "Paid", "user_id": f"shop:{row['who']}", "time": row["time"]}

    command("suppress", "--input", write("ids", "person-1"))
    path = write_jsonl("a", [row(who="person-1"), row(who="person-2")])
    assert send(sandbox, path, Mapper().events).suppressed == 1
    assert [event["user_id"] for event in sandbox.events] == ["shop:person-2"]


def test_one_that_cannot_travel_is_refused(sandbox):
    lock = threading.Lock()
    with pytest.raises(ampfill.UsageError, match=r"cannot pickle.*lock.*inside the function"):
        send(sandbox, write_jsonl("a", rows(1)), lambda row: lock and row)


def test_its_values_are_not_stored_and_a_replay_asks_for_a_file(load, start_sandbox):
    sandbox = start_sandbox(reject="device-00001")
    summary = send(sandbox, write_jsonl("a", rows(5)), load().with_prefix("s3cret"))
    assert summary.dead_letters_by_reason == {"mapping_error": 1, "rejected": 1}
    folder = Path(f"ampfill-output/runs/{summary.run_id}")
    assert "s3cret" not in (record := (folder / "run.json").read_text())
    assert json.loads(record)["mapping"].keys() == {
        "kind",
        "name",
        "text",
        "path",
        "base",
        "modules",
    }
    assert "--mapping mapping.py" in (folder / "report.html").read_text()

    refused = command("replay", "--input", folder)
    assert (refused.code, "Save it in a .py file" in refused.text) == (2, True)
    sandbox.settings.reject = None
    command("replay", "--input", folder, "--reason", "rejected").expect(delivered=1)
    mended = write("m.py", CODE.replace('1 // (row["n"] - 3) * 0 + ', ""))
    command("replay", "--input", "ampfill-output", "--mapping", mended).expect(delivered=1)
    assert numbers(sandbox.events) == list(range(5))
