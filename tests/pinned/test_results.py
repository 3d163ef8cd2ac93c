"""What every preset and format gives today, and what commit dec0750's own code made of them.

After a deliberate change, run `python -m tests.pinned.cases tests/pinned/results.json`.
"""

import json

import pytest

from tests.pinned.cases import CASES, digested, observe_case
from tests.support import KEY, ROOT

PINNED = json.loads((ROOT / "tests/pinned/results.json").read_text())
RELEASED = json.loads((ROOT / "tests/fixtures/release-2/results.json").read_text())
CORRECTED = """
by-name.jsonl by-name-window.jsonl by-name-hive.csv yaml.jsonl ga4.jsonl ga4.csv ga4.parquet
ga4.orc ga4.avro ga4-flat.csv ga4-gateway.parquet segment.jsonl segment.json segment.csv
segment.parquet segment.avro segment-gateway.jsonl segment-extended.jsonl
segment-extended.parquet segment-tracks.jsonl segment-tracks.csv segment-tracks.parquet
segment-tracks-extended.jsonl mixpanel-flat.jsonl
"""
"""These have rows that are now read differently, such as wrapped values and items' parameters."""
JUDGED = """
by-name.json by-name.csv by-name.parquet by-name.orc by-name.db by-name-hive.jsonl
by-name-hive.parquet yaml.csv yaml.parquet yaml.avro keyed.csv python.jsonl python.parquet
segment-pages.csv segment-screens.csv segment-identifies.csv segment-groups.csv amplitude.jsonl
amplitude.csv amplitude.parquet
"""
"""These have NULL cells, bytes that are not UTF-8, repeats with revenue or old group identifies."""


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_events_receipts_letters_and_warnings_are_as_pinned(name, monkeypatch):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    assert digested(observe_case(name)) == PINNED[name]


def test_only_a_correction_changes_the_receipts_that_were_released():
    def receipts(result):
        return [run["receipts"] for run in result.values()]

    changed = {name for name in RELEASED if receipts(PINNED[name]) != receipts(RELEASED[name])}
    assert changed == {*CORRECTED.split(), *JUDGED.split()}
