"""A month of overlapping exports with refreshed values. A killed run waits for the next night."""

import random
from collections import Counter

import pytest

from tests.support import T0, ampfill, kill_in_mid_run, numbers, write, write_jsonl
from tests.transforms.ledger.test_many_nights import MAPPING, numbers_in_open_letters

NIGHTS, ORDERS_A_NIGHT, NIGHTS_IN_AN_EXPORT, KILLS = 30, 200, 3, 4
BATCH, AT_ONCE = 10, 4


def new_orders(night, chance):
    return [
        {
            "kind": "Bought",
            "device": f"device-{chance.randrange(500):03}",
            "time": T0 + night * 86_400_000 + n,
            "n": n,
            "status": "new",
        }
        for n in range(night * ORDERS_A_NIGHT, (night + 1) * ORDERS_A_NIGHT)
    ]


@pytest.mark.long
@pytest.mark.parametrize("key", ["", "key: [n]"])
@pytest.mark.parametrize(("seed", "file_name"), [(1, "in/latest"), (2, "in/{night:02}")])
def test_no_order_is_doubled_or_lost(start_sandbox, seed, file_name, key):
    sandbox, chance, orders = start_sandbox(), random.Random(seed), []
    command = ["send", "--input", "in", "--mapping", write("m.yaml", MAPPING + key)]
    command += ["--endpoint", f"{sandbox.url}/batch", "--changed_rows", "skip"]
    command += ["--batch_size", str(BATCH), "--concurrency", str(AT_ONCE)]
    killed = chance.sample(range(1, NIGHTS - 1, 2), KILLS)
    for night in range(NIGHTS):
        orders += new_orders(night, chance)
        export = orders[-NIGHTS_IN_AN_EXPORT * ORDERS_A_NIGHT :]
        for order in chance.sample(export, len(export) // 2):
            order["status"] = f"as of night {night}"
        write_jsonl(file_name.format(night=night), export)
        if night in killed:
            answered, are_ingested = chance.randrange(10), killed.index(night) % 2
            assert len(kill_in_mid_run(sandbox, command, answered, are_ingested)) > answered
        else:
            assert ampfill(*command).code in (0, 3)

    arrived, held = Counter(numbers(sandbox.events)), numbers_in_open_letters()
    assert set(arrived.values()) == {1}
    assert {*arrived, *held} == set(range(len(orders)))
    if key or "{night" in file_name:  # A file that stays still has the rows as they were.
        assert not held
    else:
        # Only the rows of requests that got no reply can be held and yet not have arrived.
        assert held & arrived.keys()
        assert len(held - arrived.keys()) <= KILLS // 2 * AT_ONCE * BATCH
        assert {n // ORDERS_A_NIGHT for n in held} <= set(killed)
