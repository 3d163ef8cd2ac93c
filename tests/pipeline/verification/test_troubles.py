"""Many nights on which events are really lost, among every trouble that only looks like it."""

import base64
import random
import time
from collections import Counter

import pytest
import requests

from tests.pipeline.verification.support import SECRET, findings, verify
from tests.pipeline.verification.test_event_types import TWIN
from tests.support import KEY, ampfill, kill_in_mid_run, numbers, row, send, write, write_jsonl

NIGHTS, ROWS_A_NIGHT = 14, 240
TYPES = ("Clicked", "Viewed", TWIN, "Rejected")
LIVE_EVENT = {"event_type": "Live", "user_id": "someone-else"}
TROUBLES = ("gap", "too large", "timeouts", "late", "kill", "faults", "erasure")


def export_of(night, chance):
    return [
        row(n, devices=40, user_id=f"person-{n % 40}", event_type=chance.choice(TYPES))
        for n in range(night * ROWS_A_NIGHT, (night + 1) * ROWS_A_NIGHT)
    ]


def erase(sandbox, person):
    keys = base64.b64encode(f"{KEY}:{SECRET}".encode()).decode()
    url, headers = f"{sandbox.url}/api/2/deletions/users", {"Authorization": f"Basic {keys}"}
    requests.post(url, json={"user_ids": [person]}, headers=headers, timeout=30).raise_for_status()
    assert ampfill("suppress", "--input", write("erased.txt", person)).code == 0


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_repair_restores_every_lost_event_and_doubles_none(sandbox, clock, seed):
    chance, settings = random.Random(seed), sandbox.settings
    troubles = chance.sample(TROUBLES * 2, NIGHTS)
    settings.block_event_type, settings.deduplicate = "Rejected", True
    settings.export_retention = 9 * 86_400
    people, erased, seen = {}, set(), Counter()

    def arrived():
        return numbers(event for event in sandbox.events if event != LIVE_EVENT)

    def repair(*flags):
        """Eight days on, Amplitude would no longer drop what is sent in error."""
        run = verify(sandbox, "--repair", *flags)
        seen.update({k: v for k, v in run.summary["verify"].items() if type(v) is int})
        if run.summary["verify"]["repaired"]:
            settings.deduplicate = False
            assert send(sandbox, "in").code == 0
            settings.deduplicate = True
            # Without it, the hour of a small repair that is lost again would answer 404 for good.
            sandbox.store.ingest(LIVE_EVENT, [], time.time())
        assert len(set(arrived())) == len(arrived())
        assert not erased & {event["user_id"] for event in sandbox.events}
        return run

    for night, trouble in enumerate(troubles):
        clock.set(f"2030-03-{night + 1:02}T02:{chance.randrange(6, 50):02}")
        given = export_of(night, chance)
        people |= {one["n"]: one["user_id"] for one in given}
        write_jsonl(f"in/{night:02}", given)
        settings.swallow_rate, first_hour = 0.03, clock.hour()
        settings.fault_rate = 0.2 * (trouble == "faults")
        if trouble == "kill":
            command = ["send", "--input", "in", "--endpoint", f"{sandbox.url}/batch"]
            kill_in_mid_run(sandbox, [*command, "--batch_size", "40"], 2)
            clock.wait(hours=3)
        assert send(sandbox, "in", "--batch_size", 60).code == 0
        settings.fault_rate = 0
        if trouble == "erasure":
            erased.add(person := f"person-{chance.randrange(40)}")
            erase(sandbox, person)
        if night == NIGHTS // 2:
            settings.block_event_type = None
        clock.wait(hours=4)
        settings.export_gap = first_hour if trouble in ("gap", "kill") else None
        settings.export_max_bytes = 5_000 if trouble == "too large" else 4 * 10**9
        settings.export_timeouts = chance.choice([2, 9]) * (trouble == "timeouts")
        settings.export_delay = 9 * 3_600 if trouble == "late" else 7_200
        run = repair(*("--repair_types", "Rejected") * (night == NIGHTS // 2))
        if trouble == "too large":
            assert "--export PATH" in run.text
            sandbox.export_to_bucket()
            repair("--export", "bucket")

    settings.swallow_rate = settings.export_timeouts = 0
    settings.export_gap, settings.export_max_bytes, settings.export_delay = None, 4 * 10**9, 7_200
    for _ in range(2):
        clock.wait(hours=4)
        repair("--repair_types", *TYPES)
    clock.wait(hours=4)
    assert findings(verify(sandbox), "missing", "unverified", "duplicated") == (0, 0, 0, 0)
    assert arrived() == [n for n, person in people.items() if person not in erased]
    assert all(seen[figure] for figure in ("missing", "unverified", "not_shown", "repaired"))
