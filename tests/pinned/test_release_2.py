"""What commit dec0750 made of every preset and format. Its own code made the fixture."""

import json

import pytest

from tests.pinned.cases import CASES, digested, observe_case
from tests.support import KEY, ROOT

PINNED = json.loads((ROOT / "tests/fixtures/release-2/results.json").read_text())


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_events_receipts_letters_and_warnings_are_as_released(name, monkeypatch):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    assert digested(observe_case(name)) == PINNED[name]
