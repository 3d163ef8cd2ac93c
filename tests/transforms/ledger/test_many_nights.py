"""A model of a source table, exported over many nights of random change."""

import csv
import json
import random
from collections import Counter, defaultdict
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ampfill.pipeline.stored import letters_of, runs_in
from tests.support import T0, ampfill, kill_in_mid_run, write, write_jsonl

MAPPING = """
event_type: kind
device_id: device
time: time
event_properties: {rest: true, fields: {n: {column: n, type: int}}}
"""


class Source:
    """Orders of one to three line items, which share a device, type and time."""

    def __init__(self, chance):
        self.chance, self.rows, self.columns = chance, [], {"plan": "free"}

    def change(self, night):
        chance = self.chance
        for _ in range(8):
            day = night - chance.choice([0, 0, 0, 1, 2])
            order = {
                "kind": chance.choice(["Viewed", "Bought"]),
                "device": f"device-{chance.randrange(4)}",
                "time": T0 + day * 86_400_000 + len(self.rows),
                "note": chance.choice(["fine"] * 9 + ["poison"]),
            }
            for _ in range(chance.randint(1, 3)):
                self.rows.append({"night": night, "n": len(self.rows), **order, **self.columns})
        if chance.random() < 0.25:
            self.columns[f"column_{night}"] = "new"
            self.rows = [self.columns | one for one in self.rows]
        for one in chance.sample(self.rows, 4):
            one["plan"] = chance.choice(["free", "pro", "team"])

    def export(self, night):
        rows = [one for one in self.rows if one["night"] >= night - 2]
        self.chance.shuffle(rows)
        path = Path("in", self.chance.choice(["latest", f"{night}", f"run={night}/part"]))
        path.parent.mkdir(parents=True, exist_ok=True)
        form = self.chance.choice(["jsonl", "csv", "parquet"])
        if form == "jsonl":
            write_jsonl(path, rows)
        elif form == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        else:
            with path.open("w", newline="") as file:
                table = csv.DictWriter(file, rows[0])
                table.writeheader()
                table.writerows(rows)


def numbers_in_open_letters():
    output = str(Path("ampfill-output").resolve())
    letters = letters_of(runs_in(output), f"{output}/ledger")
    names, found = list(letters.names), set()
    for letter in letters.table[letters.is_open]:
        line = Path(names[letter["file"]]).read_text().splitlines()[letter["line"] - 1]
        found.add(json.loads(line)["event"]["event_properties"]["n"])
    return found


@pytest.mark.long
@pytest.mark.parametrize(("seed", "key"), [(1, ""), (2, ""), (3, "key: [n]")])
def test_each_row_arrives_once_or_is_in_an_open_letter(sandbox, seed, key):
    chance, in_flight = random.Random(seed), set()
    source, mapping = Source(chance), write("m.yaml", MAPPING + key)
    command = ["send", "--input", "in", "--mapping", mapping, "--endpoint", f"{sandbox.url}/batch"]
    for night in range(14):
        source.change(night)
        source.export(night)
        sandbox.settings.reject = chance.choice([None, "poison"])
        if night % 5 == 2:
            requests = kill_in_mid_run(
                sandbox, [*command, "--batch_size", "4", "--concurrency", "1"]
            )
            in_flight |= {event["insert_id"] for one in requests for event in one["events"]}
        assert ampfill(*command).code in (0, 3)
        if chance.random() < 0.4:
            sandbox.settings.reject = None
            assert ampfill("replay", "--input", "ampfill-output").code in (0, 3)

        arrived = defaultdict(Counter)
        for event in sandbox.events:
            arrived[event["event_properties"]["n"]][event["insert_id"]] += 1
        for n, ids in arrived.items():
            assert len(ids) == 1, (night, n)
            assert ids.total() == 1 or ids.keys() <= in_flight, (night, n)
        assert {*arrived, *numbers_in_open_letters()} == set(range(len(source.rows))), night
    assert len(arrived) > 0.8 * len(source.rows)
