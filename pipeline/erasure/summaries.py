"""Erasing people from a run's summary, and from the report that is made of it."""

import html
from collections.abc import Collection
from typing import Any

import msgspec
import numpy as np

from pipeline.display.report import FILE_NAME as REPORT_NAME
from pipeline.display.report import MIME_TYPE as REPORT_TYPE
from pipeline.display.report import render_report
from pipeline.stored.runs import StoredRun
from transforms.core import jsontext
from transforms.core.suppressed import Suppressed
from transforms.events.people.mentions import ERASED, is_distinctive, named_in, texts_in, without
from transforms.outcomes.summary import FILE_NAME, Summary
from transforms.runtime import storage
from transforms.runtime.stop import FILE_NAME as STOP_NAME


def erase_from_summary(run: StoredRun, suppressed: Suppressed, places: Collection[str]) -> bool:
    """Whether anything changed. `places` are those of the dead letters that go or change."""
    report = storage.join(run.folder, REPORT_NAME)
    if STOP_NAME in run.files:
        _erase_from_stop_marker(storage.join(run.folder, STOP_NAME), suppressed)
    if run.summary is None:
        return REPORT_NAME in run.files and _delete_if_naming(report, suppressed)
    path = storage.join(run.folder, FILE_NAME)
    # As it is stored, so that one of an earlier release keeps its form.
    stored = jsontext.loads_object(storage.read(path))
    kept = _without_theirs(stored, suppressed, places)
    if kept == stored:
        return False
    # The report first: while the summary is as it was, running again would mend both.
    page = render_report(msgspec.convert(kept, Summary), None)
    storage.write(report, page, REPORT_TYPE)
    storage.write(path, jsontext.indented(kept), "application/json")
    return True


def _without_theirs(
    summary: dict[str, Any], suppressed: Suppressed, places: Collection[str]
) -> dict[str, Any]:
    """Its counts stay. An example is easily spared, so it goes on the least suspicion."""

    def names_any(*texts: str) -> bool:
        return bool(named_in(texts, suppressed))

    def is_theirs(sample: dict[str, Any]) -> bool:
        digests = np.array([int(one, 16) for one in sample.get("id_digests", ())], np.uint64)
        texts = sample["row"], sample["event"]
        inner = (text for one in texts for text in texts_in(jsontext.loads_object(one)))
        return bool(suppressed.has_digests(digests).any()) or names_any(*texts, *inner)

    kept = summary | {
        "dead_letter_examples": {
            reason: [e for e in some if not (e["source"] in places or names_any(e["message"]))]
            for reason, some in summary["dead_letter_examples"].items()
        },
        "warning_examples": {
            kind: text for kind, text in summary["warning_examples"].items() if not names_any(text)
        },
    }
    if "questions" in summary:
        kept["questions"] = [
            one | {"example": ""} if names_any(one["example"]) else one
            for one in summary["questions"]
        ]
    if "samples" in summary:
        kept["samples"] = {k: one for k, one in summary["samples"].items() if not is_theirs(one)}
    if profile := summary["profile"]:
        kept["profile"] = profile | {
            name: {
                one: count for one, count in profile[name].items() if not suppressed.among([one])
            }
            for name in ("busiest_devices", "busiest_users")
        }
    return _without_mentions(kept, suppressed)


def _without_mentions(stored: dict[str, Any], suppressed: Suppressed) -> dict[str, Any]:
    ids = set(filter(is_distinctive, named_in(texts_in(stored), suppressed)))
    return dict(without(stored, ids, ERASED))


def _erase_from_stop_marker(path: str, suppressed: Suppressed) -> None:
    """It may quote a reply."""
    stored = jsontext.loads_object(storage.read(path))
    if (kept := _without_mentions(stored, suppressed)) != stored:
        storage.write(path, jsontext.dumps(kept))


def _delete_if_naming(report: str, suppressed: Suppressed) -> bool:
    text = html.unescape(storage.read(report).decode(errors="replace"))
    if names_any := bool(named_in(text.splitlines(), suppressed)):
        storage.delete(report)
    return names_any
