"""What many tests need: rows, files, the command, and a sandbox that watches its requests."""

import contextlib
import gzip
import io
import itertools
import json
import subprocess
import sys
import threading
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qs

import pytest

from ampfill.pipeline.cli import main
from ampfill.pipeline.commands.registry import COMMANDS, Arguments, load_command
from ampfill.pipeline.config.flags import parse_flags
from ampfill.pipeline.sandbox.server import Sandbox
from ampfill.pipeline.sandbox.settings import SandboxSettings
from ampfill.pipeline.sandbox.store import Response
from ampfill.transforms.core import dead_letters
from ampfill.transforms.core.dead_letters import DeadLetter, Origin
from ampfill.transforms.core.doubts import Notice
from ampfill.transforms.core.events import Events
from ampfill.transforms.core.receipts import as_bytes
from ampfill.transforms.core.rows import RowSet
from ampfill.transforms.core.tally import Tally, total_of
from ampfill.transforms.destinations.registry import DESTINATIONS
from ampfill.transforms.events.encoder import Encoder
from ampfill.transforms.events.settings import EventSettings, MappingSource
from ampfill.transforms.read.files.ranges import FileRange, read_range
from ampfill.transforms.read.formats.file_part import ReadSettings, parsed
from ampfill.transforms.runtime import storage

KEY = "k3y-0f-the-pr0ject-9f8e7d6c"
ROOT = Path(__file__).parent.parent
SAMPLES = ROOT.parent / "shared" / "data"
AMPFILL = str(Path(sys.executable).with_name("ampfill"))
T0 = 1_700_000_000_000

needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason=f"no public sample files in {SAMPLES}"
)


with_workers = pytest.mark.parametrize(
    "flags", [(), pytest.param(("--direct_num_workers", 2), marks=pytest.mark.long)]
)


def row(number=0, devices=50, **more):
    return {
        "event_type": "Clicked",
        "device_id": f"device-{number % devices:05}",
        "time": T0 + number * 1000,
        "n": number,
    } | more


def rows(count, start=0, **more):
    return [row(number, **more) for number in range(start, start + count)]


def write(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def jsonl(values):
    return "".join(
        f"{value if isinstance(value, str) else json.dumps(value)}\n" for value in values
    )


def write_jsonl(name, values):
    return write(name, jsonl(values))


def numbers(events):
    return sorted(int(event["event_properties"]["n"]) for event in events)


@dataclass
class Read:
    rows: list
    letters: list
    warnings: list
    doubts: list

    @property
    def reasons(self):
        return [letter.reason for letter in self.letters]


def read(path, **settings):
    part = FileRange(str(path), Path(path).stat().st_size, 0)
    return collect(read_range(part, ReadSettings(**settings)))


def collect(items):
    items = list(parsed(items))
    return Read(
        [row for item in items if isinstance(item, RowSet) for row in item.rows],
        [item for item in items if isinstance(item, DeadLetter)],
        [item.kind for item in items if isinstance(item, Notice)],
        [doubt.kind for item in items if isinstance(item, RowSet) for doubt in item.doubts],
    )


def event_settings(yaml=None, python=None, preset=None, destination="httpapi", **given):
    kind, text = ("yaml", yaml) if yaml else ("python", python) if python else ("automatic", "")
    mapping = MappingSource("preset", preset) if preset else MappingSource(kind, "mapping", text)
    target = replace(DESTINATIONS[destination], page_events=("page_view",))
    bounds = {"now": T0, "min_time": 631_152_000_000, "max_time": 2 * T0}
    return EventSettings(mapping=mapping, destination=target, **bounds | given)


class Event(NamedTuple):
    body: bytes
    key: str
    user: str | None
    time: int
    position: int
    receipt: bytes


def one_by_one(events):
    bodies, facts = events.table["body"].to_pylist(), events.facts
    numbers = facts["time"].tolist(), facts["position"].tolist()
    ids, receipts = map(events.names, ("key", "user")), as_bytes(events.receipts())
    return list(map(Event, bodies, *ids, *numbers, receipts))


class Outcome:
    """The events, dead letters and counts that the mapping stage has given."""

    def __init__(self, results):
        self.batch = Events.concat(events for events, _, _ in results)
        self.letters = [letter for _, letters, _ in results for letter in letters]
        self.tally = total_of(tally for _, _, tally in results)
        self.encoded = one_by_one(self.batch)
        self.events = [json.loads(event.body) for event in self.encoded]
        self.reasons = [letter.reason for letter in self.letters]
        self.warnings = dict(self.tally.warnings)
        self.doubts = Counter()
        for doubt, count in self.tally.doubted.items():
            self.doubts[doubt.kind] += count
        for letter in self.letters:
            json.loads(dead_letters.to_line(letter))

    @property
    def event(self):
        assert [letter.message for letter in self.letters] == []
        [event] = self.events
        return event


class Mapped(Outcome):
    """What the mapping stage makes of some rows."""

    def __init__(self, given, source="rows.jsonl", has_schema=False, **settings):
        columns = tuple(dict.fromkeys(name for one in given for name in one))
        batch = RowSet.of(Origin(source), given, range(1, len(given) + 1), columns, has_schema)
        super().__init__([Encoder(event_settings(**settings)).encode(batch)])


def planned_input(path, *flags):
    arguments = list(map(str, ["--input", path, *flags]))
    job, _ = load_command("check").plan(Arguments(*parse_flags(COMMANDS["check"], arguments)))
    [part] = job.inputs
    return part


class MappedInput(Outcome):
    """What reading and mapping make of files or a table under these flags, with no graph."""

    def __init__(self, path, *flags):
        part = planned_input(path, *flags)
        encoder, results = Encoder(part.events), []
        for number, entry in enumerate(part.source.entries(Tally())):
            whole = FileRange(entry.path, entry.size, number, details=entry.details)
            results += [encoder.encode(_AsPiece(item)) for item in parsed(part.source.read(whole))]
        super().__init__(results)


class _AsPiece(NamedTuple):
    """Lets the encoder count a reader's dead letters and notices, beside its rows."""

    item: RowSet | DeadLetter | Notice

    def parse(self):
        return [self.item]


@dataclass
class Run:
    code: int
    text: str
    folder: Path | None

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def counts(self, *names):
        assert self.folder, self.text
        return tuple(map(self.summary.get, names))

    def expect(self, **counts):
        """Asserts these figures of the summary."""
        assert self.folder, self.text
        assert {name: self.summary[name] for name in counts} == counts, self.text

    def lines(self, name):
        parts = sorted(self.folder.glob(f"{name}/*.jsonl"))
        return [json.loads(line) for part in parts for line in part.read_bytes().splitlines()]

    @property
    def letters(self):
        return self.lines("dead_letters")

    @property
    def events(self):
        return self.lines("events")


def ampfill(*arguments, installed=False):
    """Runs the command, in this process unless `installed`."""
    arguments, before = list(map(str, arguments)), set(Path().glob("**/runs/*Z-*"))
    if installed:
        done = subprocess.run([AMPFILL, *arguments], capture_output=True, text=True, timeout=200)
        code, text = done.returncode, done.stdout + done.stderr
    else:
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
            code = main(arguments)
        text = out.getvalue()
    assert "Traceback" not in text or "--verbose" in arguments, text
    return Run(code, text, max(set(Path().glob("**/runs/*Z-*")) - before, default=None))


def send(sandbox, path, *flags, api="/batch", **how):
    return ampfill("send", "--input", path, "--endpoint", sandbox.url + api, *flags, **how)


def status(*flags):
    return json.loads(ampfill("status", "--json", *flags).text)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextlib.contextmanager
def cut_off_after(allowed):
    """Interrupts whatever goes on to write or delete more than so many files."""
    changes = itertools.count()

    def cutting(change):
        def cut(*arguments, **keywords):
            if next(changes) >= allowed:
                raise KeyboardInterrupt
            return change(*arguments, **keywords)

        return cut

    with pytest.MonkeyPatch.context() as patch:
        for change in ("write", "delete"):
            patch.setattr(storage, change, cutting(getattr(storage, change)))
        yield


def kill_in_mid_run(sandbox, command, answered=1, are_ingested=True):
    """After so many replies, no more come. Gives the run's requests, even if it ended by itself."""
    before, count = len(sandbox.requests), itertools.count()
    waiting, release = threading.Event(), threading.Event()

    def stall(*events):
        if next(count) < answered:
            return None
        waiting.set()
        release.wait(60)
        return Response(503, b"")

    hook = "after" if are_ingested else "intercept"
    setattr(sandbox, hook, stall)
    process = subprocess.Popen([AMPFILL, *command], stdout=subprocess.DEVNULL)
    wait_until(lambda: waiting.is_set() or process.poll() is not None)
    process.kill()
    process.wait()
    release.set()
    setattr(sandbox, hook, lambda *events: None)
    return sandbox.requests[before:]


class WatchedSandbox(Sandbox):
    """Keeps each request but the key check, and notes a device that is in two at once."""

    def __init__(self, key, clock=time.time, latency=0, **given):
        super().__init__(SandboxSettings(port=0, **given), key, clock)
        self.latency = latency
        self.requests = []
        self.key_checks = 0
        self.overlaps = set()
        self.most_at_once = 0
        self.intercept = lambda events: None
        self.after = lambda: None
        self._open = []
        self._watch = threading.Lock()

    def post(self, path, headers, body):
        text = gzip.decompress(body) if headers.get("Content-Encoding") == "gzip" else body
        if path == "/groupidentify":
            events = json.loads(parse_qs(text.decode())["identification"][0])
        else:
            request = json.loads(text)
            events = request.get("events", request.get("batch"))
        if events == [{}]:
            self.key_checks += 1
            return super().post(path, headers, body)
        devices = {event.get("device_id") or event.get("user_id") for event in events} - {None}
        with self._watch:
            self.requests.append({"headers": headers, "bytes": len(text), "events": events})
            self.overlaps.update(*(devices & others for others in self._open))
            self._open.append(devices)
            self.most_at_once = max(self.most_at_once, len(self._open))
        response = self.intercept(events) or super().post(path, headers, body)
        self.after()
        time.sleep(self.latency)
        with self._watch:
            self._open.remove(devices)
        return response

    @property
    def events(self):
        return self.store.events()
