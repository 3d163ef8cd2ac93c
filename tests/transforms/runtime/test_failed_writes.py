"""Each storage write of a run fails in turn, and a rerun must still account for every row."""

import errno
import itertools
import json
import shutil
from pathlib import Path

import pytest

from ampfill.transforms.runtime import storage
from tests.support import numbers, row, rows, send, write_jsonl


class FailingStorage:
    """Fails one write. A kill, like a full disk, leaves every later write undone too."""

    def __init__(self, patch, at, for_good):
        self.writes = 0
        for name in ("create", "move", "delete"):
            failing = self._failing(getattr(storage, name), at, for_good)
            patch.setattr(storage, name, failing)
            patch.setattr(storage.files, name, failing)

    def _failing(self, write, at, for_good):
        def attempt(*arguments):
            self.writes += 1
            if self.writes == at or (for_good and self.writes > at):
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(*arguments)

        return attempt


def stored_letters():
    parts = Path("ampfill-output/runs").glob("*/dead_letters/*.jsonl")
    return [json.loads(line) for part in parts for line in part.read_text().splitlines()]


@pytest.mark.long
@pytest.mark.parametrize("for_good", [False, True])
def test_no_row_is_lost_whichever_write_fails(start_sandbox, monkeypatch, for_good):
    sandbox = start_sandbox(reject="poison")
    write_jsonl("in/a", [*rows(20), row(20, note="poison"), row(21, device_id="abc"), "{"])
    for at in itertools.count(1):
        sandbox.reset()
        shutil.rmtree("ampfill-output", ignore_errors=True)
        with monkeypatch.context() as patch:
            failing = FailingStorage(patch, at, for_good)
            first = send(sandbox, "in")
        if failing.writes < at:
            break
        assert first.code in (1, 2, 3), first.text
        assert send(sandbox, "in").code in (0, 3)
        assert numbers(sandbox.events) == list(range(20)), at
        assert {letter["source"]["line"] for letter in stored_letters()} == {21, 22, 23}, at
        if sandbox.store.duplicates:
            assert "a rerun will send them again" in first.text
    assert at > 10
