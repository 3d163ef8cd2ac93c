"""Bringing what earlier releases stored up to today's form. No other code knows of old versions.

A ledger climbs a ladder, one version a step. Each step writes a new file before it deletes the old
one, and the version is raised last, so a migration that is cut short simply begins again.
docs/internals/stored-formats.md lists what each version changed.
"""

import contextlib
import math
import re
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import cache, cached_property, partial
from typing import NamedTuple, cast

import msgspec
import numpy as np
from apache_beam.io.filesystems import FileSystems
from xxhash import xxh3_64_intdigest

from ampfill.pipeline.config import run_record
from ampfill.pipeline.config.input_spec import fingerprints, identity_rules
from ampfill.pipeline.config.run_record import InputSettings
from ampfill.transforms.core import dead_letters
from ampfill.transforms.core.arrays import Mask, indexes_of
from ampfill.transforms.core.clock import DAY_MS, HOUR_SECONDS, started_at, upload_hours
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.receipts import DAYS, RECEIPT, Receipts, as_type
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.core.tally import OTHER_TYPES
from ampfill.transforms.events.mapping.fingerprint import fingerprint
from ampfill.transforms.ledger.corrections import CORRECTIONS, Window, read_windows, write_windows
from ampfill.transforms.ledger.event_types import UNTYPED_FILE, note_types
from ampfill.transforms.ledger.folder import (
    FORMAT_VERSION,
    Ownership,
    Versioned,
    damaged,
    ledger_in,
    receipts_folder,
    storage_errors,
)
from ampfill.transforms.ledger.history import History, InputRecord, WholeReading, write_records
from ampfill.transforms.ledger.inputs import REPLAYED
from ampfill.transforms.ledger.receipts.files import (
    BLOCK_RECEIPTS,
    SENT_EVENTS,
    Family,
    ReceiptFile,
    Sending,
    TimeSpan,
    by_sending,
    list_receipt_files,
    write_sendings,
)
from ampfill.transforms.ledger.sends import Send, input_key, latest_days, note_sends, stored_sends
from ampfill.transforms.results.summary import Summary, read_summary
from ampfill.transforms.runtime import storage
from ampfill.transforms.runtime.context import SUMMARY_FILE
from ampfill.transforms.runtime.storage.bucket import Entry

_V1_RECEIPTS = re.compile(r"(\d{5})-(\d{5})_(\d+)_([^_]+)_([0-9a-f]+)\.receipts")
_V1_RECEIPT_BYTES = 16
_V1_CORRECTIONS = ("release_1", "zone_name")
_COPY_SUFFIX = "-ids"
_MARKER_SUFFIX = "_migrated"
_END_OF_HOUR_SECONDS = 600
_DEFAULTS_BEFORE_3_0 = (("skip_user_properties_sync", False), ("order", "any"))
_COPYING_THREADS = 16

Spans = list[tuple[int, int]]


class _LedgerFile(Versioned):
    """The parts of ledger.json that a migration reads."""

    sent_before: dict[str, Spans] = msgspec.field(default_factory=dict)
    """Version 3 kept the days of each correction here."""


class _AnySending(msgspec.Struct, frozen=True, array_like=True):
    """A `Sending` that may not yet say when it was sent."""

    name: str
    run_id: str
    span: TimeSpan | None = None
    other_hours: tuple[int, ...] = ()


class _Runs:
    """What the folders of earlier runs can tell a migration."""

    def __init__(self, output: str) -> None:
        self._folder = storage.join(output, "runs")

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """The summary of each `send` and `replay` that has one, by its run's id."""
        paths = (entry.path for entry in storage.walk(storage.join(self._folder, "")))
        found = {}
        for folder, _, name in (path.rpartition("/") for path in paths):
            if name == SUMMARY_FILE:
                with contextlib.suppress(ValueError, msgspec.ValidationError):
                    found[storage.name_of(folder)] = read_summary(folder)
        return {run: one for run, one in found.items() if one.command in ("send", "replay")}

    def identity(self, run_id: str) -> dict[str, object]:
        """The rules that identified a run's events. They are empty if its record is gone."""
        with contextlib.suppress(ValueError, SyntaxError, UsageError):
            if run := self._settings(run_id):
                times = run.flags.get("timezone", "UTC"), run.flags.get("time_format")
                return identity_rules(run.mapping, *times, run.reading)
        return {}

    def mapping_file(self, run_id: str) -> str:
        return run.mapping.path if (run := self._settings(run_id)) else ""

    def _settings(self, run_id: str) -> InputSettings | None:
        with contextlib.suppress(FileNotFoundError, ValueError, msgspec.MsgspecError):
            stored = storage.read(storage.join(self._folder, run_id, run_record.FILE_NAME))
            return msgspec.json.decode(stored, type=InputSettings)
        return None


def migrate(output: str) -> str:
    """Bring an output folder's ledger up to today's form, and return the ledger's folder."""
    ledger = ledger_in(output)
    with storage_errors(ledger, "write to", UsageError):
        _climb(ledger, output)
    return ledger


def migrated_copy(output: str, copy: str) -> str:
    """Return a ledger in today's form, for a command that must not change the real one.

    That is the real one, unless it has files to rewrite. Then it is a copy in the folder `copy`.
    """
    ledger = ledger_in(output)
    with storage_errors(ledger, "read"):
        if _oldest_version_in(ledger) >= 3:
            return ledger
        storage.retrying_vanished(partial(_copy_folder, ledger, copy))
        _climb(copy, output)
    return copy


@contextlib.contextmanager
def readable_ledger(output: str) -> Iterator[str]:
    """Give a `migrated_copy` for as long as the block lasts."""
    with tempfile.TemporaryDirectory(prefix="ampfill-") as folder:
        yield migrated_copy(output, folder)


def correction_windows(ledger: str, output: str) -> dict[str, Window]:
    """Return every correction's window. One that is new to the ledger comes after all receipts."""

    def windows() -> dict[str, Window]:
        known = read_windows(ledger)
        if next(storage.walk(storage.join(receipts_folder(ledger), "")), None) is None:
            return dict.fromkeys(CORRECTIONS, Window())
        if not (new := [name for name in CORRECTIONS if name not in known]):
            return known
        spans = _ledger_file(ledger).sent_before
        spans |= dict.fromkeys(_V1_CORRECTIONS, spans["other_value"]) if spans else {}
        files, runs = list_receipt_files(receipts_folder(ledger)), _Runs(output)
        files = [file for file in files if file.family is not Family.PROFILES]
        every = _spans_of(_days_in(files))
        return known | {name: _window(spans.get(name, every), files, runs) for name in new}

    with storage_errors(ledger, "read"):
        return storage.retrying_vanished(windows)


def sends_of(ledger: str, output: str) -> list[Send]:
    """Return a ledger's sends, oldest first. Before version 4, only the summaries have them."""
    with storage_errors(ledger, "read"):
        if _oldest_version_in(ledger) > 3:
            return stored_sends(ledger)
        return list(_sends_in_summaries(_Runs(output)))


def migrated_run_record(stored: Row, run_folder: str) -> Row:
    """Return the content of a run.json in today's form. The file stays as it is."""
    if stored.get("format_version") == run_record.FORMAT_VERSION:
        return stored
    for settings in (stored, *stored.get("inputs", {}).values()):
        # These were defaults, and so nobody's choice. Only later releases store `accept`.
        if "accept" not in (flags := settings.get("flags", {})):
            settings["flags"] = {
                k: v for k, v in flags.items() if (k, v) not in _DEFAULTS_BEFORE_3_0
            }
    if stored.get("command") == "replay" and "replayed" not in stored:
        # Release 1 recorded only the folder, and counted what --reason left out as filtered.
        with contextlib.suppress(FileNotFoundError):
            summary = read_summary(run_folder)
            folder = summary.inputs[0].rstrip("/").removesuffix(f"/{dead_letters.FOLDER}")
            stored["replayed"] = None if summary.filtered else {"runs": [storage.name_of(folder)]}
    return stored


def _climb(ledger: str, output: str) -> None:
    version, runs = _oldest_version_in(ledger), _Runs(output)
    # Another run may be migrating the same ledger, and deleting what it has replaced.
    if version <= 1:
        storage.retrying_vanished(partial(_widen_receipts, ledger, runs))
        _add_rules_to_input_records(ledger, runs)
    if version <= 2:
        storage.retrying_vanished(partial(_date_sendings, ledger, runs))
    if version <= 3:
        _update_input_records(ledger)
        note_sends(ledger, list(_sends_in_summaries(runs)))
        write_windows(ledger, correction_windows(ledger, output))
        Ownership(ledger).mark_version()


def _oldest_version_in(ledger: str) -> int:
    """Versions 2 and 3 left older files as they were, so such a ledger may need every step."""
    if next(storage.walk(storage.join(ledger, "")), None) is None:
        return FORMAT_VERSION
    stored = _ledger_file(ledger)
    # A ledger that version 3 began has no days before any of its corrections.
    began_with_3 = stored.format_version == 3 and not any(stored.sent_before.values())
    return stored.format_version if began_with_3 or stored.format_version > 3 else 1


def _ledger_file(ledger: str) -> _LedgerFile:
    Ownership(ledger).read()  # It refuses a file that is damaged, or from a newer release.
    path = storage.join(ledger, "ledger.json")
    if not storage.exists(path):
        return _LedgerFile(1)
    return msgspec.json.decode(storage.read(path), type=_LedgerFile)


def _copy_folder(source: str, target: str) -> None:
    def copy(entry: Entry) -> None:
        storage.write(target + entry.path.removeprefix(source), storage.read(entry.path))

    with ThreadPoolExecutor(_COPYING_THREADS) as threads:
        list(threads.map(copy, storage.settled_files_in(source)))


# From version 1, whose receipts had 16 bytes and no families.


def _widen_receipts(ledger: str, runs: _Runs) -> None:
    folder = receipts_folder(ledger)
    paths = [entry.path for entry in storage.settled_files_in(folder)]
    old = [
        ReceiptFile(
            path, int(name[1]), int(name[2]), int(name[3]), name[4], Family.CONTENT, name[5], 0
        )
        for path in paths
        if (name := _V1_RECEIPTS.fullmatch(storage.name_of(path)))
    ]
    _note_release_1(ledger, old, runs)
    for file in old:
        receipts = _read_v1(file)
        # It did not say whether an id was derived or mapped, so each is stored as both.
        for family, own in ((Family.CONTENT, file.name), (Family.IDS, file.name + _COPY_SUFFIX)):
            sending = cast(Sending, _AnySending(own, file.run_id))
            write_sendings(folder, file.run_id, family, {sending: receipts})
        storage.delete(file.path)
    # Later releases noted these to know a changed row of version 1. Its window now holds such rows.
    storage.delete(*(path for path in paths if path.endswith(".seen.receipts")))


def _read_v1(file: ReceiptFile) -> Receipts:
    checksums, data = file.read_index().checksums, storage.read(file.path, file.header_bytes())
    size = BLOCK_RECEIPTS * _V1_RECEIPT_BYTES
    if checksums != [xxh3_64_intdigest(data[at : at + size]) for at in range(0, len(data), size)]:
        raise damaged(
            file.path, "a checksum is wrong", "the events that it lists may be sent again"
        )
    return as_type(np.frombuffer(data, f"V{_V1_RECEIPT_BYTES}"), RECEIPT)


def _note_release_1(ledger: str, files: list[ReceiptFile], runs: _Runs) -> None:
    """Note on which days it sent, and which types, as its receipts have no code for a type."""
    windows, days = read_windows(ledger), np.zeros(DAYS, bool)
    is_noted = _V1_CORRECTIONS[0] in windows
    if is_noted and not files:
        return
    for first, last in windows[_V1_CORRECTIONS[0]].days if is_noted else ():
        days[first : last + 1] = True
    for file in files:
        days[_read_v1(file)["day"]] = True
    if files and not is_noted:
        newest = max(file.run_id for file in files)
        summaries = [one for run_id, one in runs.summaries.items() if run_id <= newest]
        names = {name for one in summaries for name in one.events_by_type}
        if sum(one.delivered for one in summaries) < sum(file.length for file in files):
            names.add(OTHER_TYPES)  # No export shows it, so no such event counts as missing.
        storage.write(storage.join(ledger, UNTYPED_FILE), msgspec.json.encode(sorted(names)))
    window = _window(_spans_of(days), files, runs)
    write_windows(ledger, windows | dict.fromkeys(_V1_CORRECTIONS, window))


def _add_rules_to_input_records(ledger: str, runs: _Runs) -> None:
    """Version 1 stored one fingerprint of a whole mapping, so the rules come from its run.json.

    A record whose run is gone is dropped. Its input is then read again, against its receipts.
    """
    identity_of_run = cache(runs.identity)

    def with_rules(record: InputRecord) -> InputRecord | None:
        if record.rules or record.is_profiles:
            return record
        if not (identity := identity_of_run(record.run_id)):
            return None
        mapping = fingerprint(identity) + REPLAYED * record.mapping.endswith(REPLAYED)
        return msgspec.structs.replace(record, mapping=mapping, rules=fingerprints(identity))

    for path, records in History(ledger).earlier().files.items():
        if (migrated := list(filter(None, map(with_rules, records)))) != records:
            write_records(path, migrated)


# From version 2, whose receipts named only the run that wrote their file. It left an empty file
# for every hour in which it sent, and its summaries had the only list of event types.


def _date_sendings(ledger: str, runs: _Runs) -> None:
    folder, markers = receipts_folder(ledger), storage.join(ledger, "hours")
    files = [file for file in list_receipt_files(folder) if file.family in SENT_EVENTS]
    names = [storage.name_of(entry.path) for entry in storage.files_in(markers)]
    hours = _SendingHours(runs, set(map(int, filter(str.isdecimal, names))))
    sizes = {file: {one: len(some) for one, some in _sendings_in(file).items()} for file in files}
    began = {record.run_id for record in History(ledger).earlier().readings if hours.noted}
    doubtful = hours.in_doubt({k: n for some in sizes.values() for k, n in some.items()}, began)
    doubtful |= {int(n.removesuffix(_MARKER_SUFFIX)) for n in names if n.endswith(_MARKER_SUFFIX)}
    for hour in doubtful:
        storage.write(storage.join(markers, f"{hour}{_MARKER_SUFFIX}"), b"")
    unrecorded = (one for one in runs.summaries.values() if one.upload_hours is None)
    note_types(ledger, (name for one in unrecorded for name in one.events_by_type))

    def dated(sending: _AnySending) -> Sending:
        name, run_id, span, other_hours = msgspec.structs.astuple(sending)
        if span is None:
            # Its file may have been merged with those of any earlier run.
            span = hours.span_of(run_id)
            last_hour = (span.last + _END_OF_HOUR_SECONDS // 2) // HOUR_SECONDS
            other_hours = tuple(sorted(hour for hour in doubtful if hour <= last_hour))
        return Sending(name, run_id, span, other_hours)

    for file in files:
        if not all(sending.span for sending in sizes[file]):
            parts = {dated(sending): some for sending, some in _sendings_in(file).items()}
            write_sendings(folder, file.run_id, file.family, parts)
            storage.delete(file.path)
    storage.delete(*(storage.join(markers, str(hour)) for hour in hours.noted))


def _sendings_in(file: ReceiptFile) -> dict[_AnySending, Receipts]:
    receipts, trailer = file.read_with_trailer()
    if not trailer:
        return {_AnySending(file.name, file.run_id): receipts}
    return by_sending(receipts, trailer, _AnySending)


class _SendingHours(NamedTuple):
    """Works out when runs sent, from their summaries and the hours that version 2 noted."""

    runs: _Runs
    noted: set[int]

    def span_of(self, run_id: str) -> TimeSpan:
        first = started_at(run_id)
        if summary := self.runs.summaries.get(run_id):
            last = first + summary.seconds
        else:  # It was killed, and may have sent in any of the noted hours that followed.
            hour = int(first // HOUR_SECONDS)
            hour = min((one for one in self.noted if one >= hour), default=hour)
            while hour + 1 in self.noted:
                hour += 1
            # It would have noted the next hour if it had reached that.
            last = max(first, min((hour + 1) * HOUR_SECONDS - _END_OF_HOUR_SECONDS, time.time()))
        # It may have read its input for hours before its first request.
        start = min(self.noted.intersection(upload_hours(first, last)), default=0) * HOUR_SECONDS
        return TimeSpan(int(min(max(first, start), last)), int(last))

    def in_doubt(self, sizes: dict[_AnySending, int], began: set[str]) -> set[int]:
        """The hours of runs that were cut off, or whose receipts have left their own files."""
        dated = {sending.run_id for sending in sizes if sending.span}
        receipts = Counter[str]()
        # A migration that was cut short may have left a sending both with and without its dates.
        for (name, run_id), size in {(s.name, s.run_id): n for s, n in sizes.items()}.items():
            receipts[run_id] += 0 if name.endswith(_COPY_SUFFIX) else size
        plain, doubtful = set[int](), set[int]()
        for run_id in {*receipts, *began} - dated | self.runs.summaries.keys():
            summary = self.runs.summaries.get(run_id)
            hours = upload_hours(*self.span_of(run_id))
            if summary is None:
                doubtful |= self.noted.intersection(hours)
            elif summary.upload_hours is None and summary.requests_by_status:
                (plain if _has_all(summary, receipts[run_id]) else doubtful).update(hours)
        return doubtful | (self.noted - plain)


def _has_all(summary: Summary, receipts: int) -> bool:
    """Whether each event that a run may have delivered has a receipt in a file of that run."""
    profiles = summary.profiles.new + summary.profiles.changed if summary.profiles else 0
    is_clear = not (summary.stop_reason or "server_error" in summary.dead_letters_by_reason)
    return is_clear and receipts >= summary.delivered - profiles


# From version 3, which knew a file on GCS by the time of its last update.


def _update_input_records(ledger: str) -> None:
    """Name each file's generation, and the run that last read it whole.

    A file that cannot be listed now is read again, against its receipts.
    """

    @cache
    def versions_in(folder: str) -> dict[tuple[str, str], str]:
        with contextlib.suppress(Exception):  # The GCS client's errors share no base class.
            # In this order, an object that is replaced meanwhile matches no record.
            now = {entry.path: entry.version for entry in storage.walk(f"{folder}/")}
            [found] = FileSystems.match([f"{folder}/**"])
            return {
                (one.path, f"{one.size_in_bytes}:{one.last_updated_in_seconds}"): now[one.path]
                for one in found.metadata_list
                if one.path in now
            }
        return {}

    for path, records in History(ledger).earlier().files.items():
        for one in records:
            if one.path.startswith("gs://") and not one.table:
                versions = versions_in(one.path.rpartition("/")[0])
                one.version = versions.get((one.path, one.version), one.version)
            if one.finished and not one.whole:
                one.whole = WholeReading(one.run_id, one.version, 0, one.run_id)
        write_records(path, records)


def _sends_in_summaries(runs: _Runs) -> Iterator[Send]:
    """A summary counts all valid events by day, so each input gets its share of those."""
    for run_id, summary in sorted(runs.summaries.items()):
        counts = {name: one.delivered for name, one in summary.by_input.items()}
        paths = [path for path in summary.inputs if path != "--query"]
        ended = round(started_at(run_id) + summary.seconds)
        for name, delivered in (counts or {"": summary.delivered}).items():
            if delivered and summary.command == "send":
                share = delivered / max(sum(summary.events_by_day.values()), delivered)
                days = {
                    int(np.datetime64(day, "D").astype(int)): math.ceil(count * share)
                    for day, count in summary.events_by_day.items()
                }
                key = input_key(name, paths, runs.mapping_file(run_id))
                yield Send(run_id, key, ended, latest_days(days))


# From version 3, and for each later correction: the window of what had been sent before it.


def _window(spans: Spans, files: list[ReceiptFile], runs: _Runs) -> Window:
    """A receipt has only its event's day, so the newest time comes from the runs' summaries."""
    if not spans:
        return Window()
    last_day = spans[-1][1]
    start, end = last_day * DAY_MS, (last_day + 1) * DAY_MS - 1
    newest = {
        run_id: round(datetime.fromisoformat(summary.time_range.last).timestamp() * 1000)
        for run_id, summary in runs.summaries.items()
        if summary.time_range
    }
    writers = {file.run_id for file in files if file.first_day <= last_day <= file.last_day}
    is_known = writers and writers <= newest.keys() and max(newest.values()) >= start
    return Window(tuple(spans), min(max(newest.values()), end) if is_known else end)


def _days_in(files: list[ReceiptFile]) -> Mask:
    days = np.zeros(DAYS, bool)
    for file in files:
        days[[file.first_day, file.last_day]] = True
    for file in files:
        if not days[file.first_day : file.last_day].all():
            days[file.read()["day"]] = True
    return days


def _spans_of(days: Mask) -> Spans:
    edges = indexes_of(np.diff(days, prepend=False, append=False)).tolist()
    return [(first, stop - 1) for first, stop in zip(edges[::2], edges[1::2], strict=True)]
