import base64
import bz2
import dataclasses
import datetime as dt
import enum
import json
import uuid
from collections import Counter
from decimal import Decimal
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window
from apache_beam.transforms.display import DisplayData
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.utils.timestamp import Timestamp

import ampfill
from ampfill.pipeline.sandbox.store import Response
from ampfill.transforms.read.formats.file_part import FilePart, ReadSettings
from ampfill.transforms.read.objects import line_of
from tests.library.support import collected, local, write_rows
from tests.support import KEY, T0, numbers, row, rows, send, write, write_jsonl
from tests.support import ampfill as command

COMPARED = ("rows_read", "delivered", "already_sent", "dead_letters_by_reason", "warnings_by_kind")
ORDERS = {
    "event_type": {"value": "Paid"},
    "device_id": "device_id",
    "time": "time",
    "event_properties": {"rest": True},
}


class Order(NamedTuple):
    event_type: str
    device_id: str
    time: int
    n: int


class Item(NamedTuple):
    sku: str


@dataclasses.dataclass
class Line:
    sku: str


class Tier(enum.Enum):
    FREE = "free"


def by_id(events):
    return sorted(events, key=lambda event: event["insert_id"])


def sink(sandbox, **keywords):
    return ampfill.WriteToAmplitude(endpoint=f"{sandbox.url}/batch", **keywords)


@pytest.mark.parametrize("order", ["any", "time"])
def test_it_does_what_the_command_does_with_the_same_rows(start_sandbox, order):
    given = [*rows(700), row(1), row(2, time="soon"), row(800, note="poison", ratio=float("nan"))]
    of_file, of_sink = start_sandbox(reject="poison"), start_sandbox(reject="poison")
    expected = send(of_file, write_jsonl("f", given), "--output", "file", "--order", order)
    summary, letters = write_rows(of_sink, given, order=order)
    assert tuple(getattr(summary, name) for name in COMPARED) == expected.counts(*COMPARED)
    assert by_id(of_sink.events) == by_id(of_file.events)
    invalid, rejected = sorted(letters)
    assert (invalid.reason, invalid.stage, invalid.row) == ("invalid_time", "map", given[-2])
    assert (rejected.reason, rejected.event["event_properties"]["n"]) == ("rejected", 800)
    assert summary.dead_letter_examples["rejected"][0].source == "beam://Rows"
    assert "700" in Path(f"ampfill-output/runs/{summary.run_id}/report.html").read_text()


def test_a_rerun_and_the_command_send_only_what_is_new_and_letters_are_replayed(sandbox):
    write_rows(sandbox, [*rows(20), row(99, device_id="abc")])
    summary, letters = write_rows(sandbox, [*rows(30, start=1), row(0, plan="pro")])
    assert (summary.delivered, summary.already_sent) == (11, 19)
    assert [letter.reason for letter in letters] == ["changed_since_sent"]
    send(sandbox, write_jsonl("f", rows(40))).expect(delivered=9)
    flags = ("--reason", "id_too_short", "--min_id_length", 3)
    command("replay", "--input", "ampfill-output", *flags).expect(delivered=1)
    assert numbers(sandbox.events) == [*range(40), 99]
    assert "beam://Rows" in command("status").text


def test_dicts_named_tuples_and_beam_rows_are_the_same_rows(sandbox):
    given = [*rows(4), *(Order(**one) for one in rows(6)), *(beam.Row(**one) for one in rows(8))]
    summary, _ = write_rows(sandbox, given)
    assert (summary.rows_read, numbers(sandbox.events)) == (18, list(range(8)))


def test_typed_values_give_the_event_that_parquet_gives(sandbox):
    typed = {
        "event_type": "Paid",
        "user_id": uuid.UUID(int=2**127).bytes,
        "time": dt.datetime(2024, 3, 1, 9, 30, 0, 1_000, dt.UTC),
        "total": Decimal("19.90"),
        "day": dt.date(2024, 3, 1),
        "naive": dt.datetime(2024, 3, 1, 9),
        "wait": dt.timedelta(seconds=90),
        "share": np.float32(1.1),
        "absent": None,
        "items": [{"sku": "tea", "at": dt.datetime(2024, 3, 1, tzinfo=dt.UTC)}],
    }
    pq.write_table(pa.table({name: [value] for name, value in typed.items()}), "f.parquet")
    send(sandbox, "f.parquet").expect(delivered=1)
    assert write_rows(sandbox, [typed])[0].already_sent == 1


def test_values_that_only_python_has(sandbox):
    values = {
        "records": (Item("a"), beam.Row(sku="b"), Line("c")),
        "tags": {"b", "a"},
        "tier": Tier.FREE,
        "count": np.int64(7),
        "vector": np.array([1, 2]),
        "seen": np.datetime64("2024-03-01T09:00:00", "ns"),
        "by_number": {1: "one"},
        "large": 2**70,
    }
    given = row(time=Timestamp(T0 / 1000)) | values
    write_rows(sandbox, [given])
    assert sandbox.events[0]["time"] == T0
    assert sandbox.events[0]["event_properties"] == {
        "n": 0,
        "records": [{"sku": "a"}, {"sku": "b"}, {"sku": "c"}],
        "tags": ["a", "b"],
        "tier": "free",
        "count": 7,
        "vector": [1, 2],
        "seen": "2024-03-01T09:00:00",
        "by_number": {"1": "one"},
        "large": 2**70,
    }


def test_an_element_that_is_no_row_is_a_dead_letter(sandbox):
    def odd_ones(_):
        deep = row()
        for _ in range(250):
            deep = {"in": deep}
        return [("key", row()), "{}", None, row(x=object()), deep, row(x="a" * 17_000_000)]

    before = beam.FlatMap(lambda one: odd_ones(one) if one["n"] else [one])
    summary, letters = write_rows(sandbox, rows(2), before=before)
    assert (summary.rows_read, summary.delivered, summary.exit_code) == (7, 1, 3)
    assert summary.dead_letters_by_reason == {
        "invalid_row": 4,
        "row_too_deep": 1,
        "row_too_large": 1,
    }
    [pair] = (letter for letter in letters if "type tuple" in letter.message)
    assert pair.row.startswith("('key', {")


def test_a_row_that_holds_itself():
    """Not in a pipeline, as Beam's own estimate of its size would crash."""
    endless = row()
    endless["self"] = endless
    assert line_of(endless, Counter(), FilePart("rows", ReadSettings())).reason == "row_too_deep"


@pytest.mark.parametrize("count", [1, 400])
def test_a_row_gives_the_same_event_beside_any_neighbours(sandbox, count):
    def spelled(number, *names):
        return dict(zip(names, ("Clicked", "device-1", T0 + number, "iOS"), strict=True))

    firsts = [spelled(n, "event", "device_id", "timestamp", "Platform") for n in range(count)]
    others = [spelled(-1 - n, "event_type", "device_id", "time", "platform") for n in range(count)]
    assert write_rows(sandbox, firsts)[0].delivered == count
    summary, _ = write_rows(sandbox, others + firsts)
    assert (summary.delivered, summary.already_sent) == (count, count)


@pytest.mark.parametrize(
    "windowing",
    [
        beam.WindowInto(window.FixedWindows(60)),
        beam.WindowInto(window.SlidingWindows(60, 30)),
        beam.WindowInto(window.Sessions(5)),
        beam.WindowInto(
            window.GlobalWindows(),
            trigger=trigger.Repeatedly(trigger.AfterCount(2)),
            accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
        ),
    ],
    ids=["fixed", "sliding", "sessions", "triggered"],
)
def test_any_window(sandbox, windowing):
    stamped = beam.Map(lambda one: window.TimestampedValue(one, one["time"] / 1000))
    summary, letters = write_rows(
        sandbox, [*rows(200), row(5, device_id="a")], before=stamped | windowing
    )
    assert (summary.delivered, {letter.reason for letter in letters}) == (200, {"id_too_short"})
    assert numbers(sandbox.events) == list(range(200))


def test_under_beams_checks_of_types(sandbox):
    with local("--runtime_type_check") as pipeline:
        pipeline | beam.Create([*rows(5), row(time="soon")]) | sink(sandbox)
    assert len(sandbox.events) == 5


def test_no_rows(sandbox):
    summary, letters = write_rows(sandbox, [], mapping=ORDERS)
    assert (summary.exit_code, summary.rows_read, letters, sandbox.requests) == (0, 0, [], [])


@pytest.mark.long
def test_a_join_of_many_rows_with_helper_processes(sandbox):
    with local() as pipeline:
        ids = pipeline | beam.Create([None]) | beam.FlatMap(lambda _: range(30_000))
        events = ids | "Events" >> beam.Map(lambda n: (n % 100, row(n, devices=3_000)))
        plans = pipeline | "Plans" >> beam.Create([(n, "pro") for n in range(100)])
        joined = (events, plans) | beam.CoGroupByKey() | beam.FlatMapTuple(lambda _, both: both[0])
        joined | sink(sandbox, processes=1, partitions=3)
    assert numbers(sandbox.events) == list(range(30_000))


@pytest.mark.long
def test_two_in_one_pipeline_share_an_output_and_have_their_own_metrics(sandbox):
    class Sync(beam.PTransform):
        def __init__(self, mapping):
            self.mapping = mapping

        def expand(self, given):
            return given | sink(sandbox, mapping=self.mapping)

    users = {"kind": "users", "user_id": "device_id", "user_properties": {"fields": ["n"]}}
    for expected in ([10, 10, 10], [0, 0, 0]):
        pipeline = local()
        given = pipeline | beam.Create(rows(10))
        results = [
            given | name >> Sync(mapping)
            for name, mapping in {"Orders": ORDERS, "Clicks": None, "Users": users}.items()
        ]
        summaries = [collected(result.summary) for result in results]
        counters = pipeline.run().metrics().query()["counters"]
        assert [summary()[0].delivered for summary in summaries] == expected
        read = [one for one in counters if one.key.metric.name == "rows_read"]
        assert {one.key.step.partition("/")[0]: one.committed for one in read} == dict.fromkeys(
            ("Orders", "Clicks", "Users"), 10
        )
    assert len(sandbox.events) == 30


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        (ORDERS | {"event_properties": {"rest": True, "exclude": ["emial"]}}, "excludes 'emial'"),
        (ORDERS | {"key": ["order"]}, "`key` names the column 'order'"),
        ("ga4", "finds no"),
    ],
)
def test_a_mapping_that_does_not_fit_fails_the_pipeline_before_it_sends(sandbox, mapping, message):
    with pytest.raises(Exception, match=message):
        write_rows(sandbox, rows(7_000, email="ada@example.com"), mapping=mapping)
    assert not sandbox.requests


def test_the_review_knows_a_column_that_only_the_last_row_has(sandbox):
    mapping = ORDERS | {"event_properties": {"rest": True, "exclude": ["emails"]}}
    given = [*rows(7_000, email=1), row(7_000, emails=2)]
    assert write_rows(sandbox, given, mapping=mapping)[0].delivered == 7_001


def test_a_changed_mapping_is_refused_at_construction_under_the_same_label(sandbox):
    write_rows(sandbox, rows(3))
    with pytest.raises(ampfill.UsageError, match="events from beam://Rows were sent"):
        write_rows(sandbox, rows(3), mapping=ORDERS)
    assert write_rows(sandbox, rows(3), label="Orders", mapping=ORDERS)[0].delivered == 3


def test_a_fatal_reply_fails_the_pipeline_and_a_restart_keeps_the_summary(sandbox):
    sandbox.intercept = lambda events: len(sandbox.requests) > 1 and Response(404, b"")
    pipeline = local()
    result = pipeline | beam.Create(rows(30)) | sink(sandbox, batch_size=10, concurrency=1)
    for _ in range(2):
        with pytest.raises(Exception, match="404"):
            pipeline.run()
        summary = json.loads(Path(f"ampfill-output/runs/{result.run_id}/summary.json").read_text())
        assert (summary["exit_code"], summary["delivered"], summary["unsent"]) == (1, 10, 20)
    sandbox.intercept = lambda events: None
    assert write_rows(sandbox, rows(30))[0].delivered == 20


def test_a_pipeline_that_is_run_twice_sends_once(sandbox):
    pipeline = local()
    pipeline | beam.Create(rows(5)) | sink(sandbox)
    pipeline.run()
    with pytest.raises(Exception, match="Build the pipeline again"):
        pipeline.run()
    assert len(sandbox.events) == 5


def test_a_failure_upstream_sends_nothing(sandbox):
    with pytest.raises(Exception, match="division"):
        write_rows(sandbox, rows(7_000), before=beam.Filter(lambda one: 1 / (one["n"] - 6_999)))
    assert not sandbox.requests


def test_bundles_that_are_tried_twice_give_each_letter_once(sandbox):
    with local("--direct_runner_bundle_repeat=1") as pipeline:
        result = pipeline | beam.Create([*rows(50), row(time="soon")]) | sink(sandbox)
        assert_that(
            result.dead_letters | beam.Map(attrgetter("reason")), equal_to(["invalid_time"])
        )
    assert numbers(sandbox.events) == list(range(50))


def test_a_suppressed_persons_letter_is_not_output(sandbox):
    command("suppress", "--input", write("ids", "device-00001"))
    summary, letters = write_rows(sandbox, [*rows(3), row(1, time="soon"), ("key", row(1))])
    assert (summary.delivered, summary.suppressed) == (2, 2)
    assert "device-00001" not in str(letters)


def test_what_is_refused_at_construction(sandbox, monkeypatch):
    def refuses(message, pipeline, source=None, **keywords):
        with pytest.raises(ampfill.UsageError, match=message):
            pipeline | (source or beam.Create(rows(1))) | sink(sandbox, **keywords)

    refuses("Name no runner", beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([])))
    refuses("unbounded PCollection. It sees every row", local(), PeriodicImpulse())
    refuses("would not keep this run from sending", local("--dry_run=true"))
    refuses("does not apply", local(), input="exports/")
    refuses("give --runner to your pipeline", local(), runner="FlinkRunner")
    refuses("no position", local(), mapping=ORDERS | {"identical_rows": "keep"})
    monkeypatch.delenv("AMPLITUDE_API_KEY")
    refuses("There is no key", local())


def test_its_display_data_and_no_key_in_the_pipeline(sandbox):
    pipeline, transform = local(), sink(sandbox, mapping=ORDERS, output="state", max_rate=50)
    pipeline | beam.Create(rows(1)) | transform
    assert {one.key: one.value for one in DisplayData.create_from(transform).items} == {
        "output": "state",
        "mapping": "the mapping dict",
        "destination": "batch",
        "endpoint": f"{sandbox.url}/batch",
        "max_rate": 50,
    }
    proto = pipeline.to_runner_api()
    texts = [proto.SerializeToString()]
    for step in proto.components.transforms.values():
        if step.spec.urn == "beam:transform:pardo:v1":
            fn = beam_runner_api_pb2.ParDoPayload.FromString(step.spec.payload).do_fn
            texts.append(fn.payload and bz2.decompress(base64.b64decode(fn.payload)))
    assert any(b"AMPLITUDE_API_KEY" in text for text in texts)
    assert not any(KEY.encode() in text for text in texts)


def test_a_dataflow_job_is_built_with_a_secrets_name_but_not_as_a_classic_template(sandbox, bucket):
    def built(*more, **keywords):
        flags = ["--runner=DataflowRunner", "--project=test-project", "--region=us-central1"]
        flags += [f"--temp_location={bucket.url}/temp", "--dataflow_endpoint=https://127.0.0.1"]
        pipeline = beam.Pipeline(options=PipelineOptions([*flags, "--dry_run=true", *more]))
        rows_given = pipeline | beam.Create(rows(3))
        rows_given | "Orders" >> sink(sandbox, output=f"{bucket.url}/out", **keywords)
        return pipeline.run().job.proto_pipeline.components.transforms.values()

    secret = "projects/test-project/secrets/amplitude/versions/1"
    steps = built(api_key_secret=secret)
    assert any("group_into_batches" in step.spec.urn for step in steps)
    assert not sandbox.requests
    with pytest.raises(ampfill.UsageError, match="api_key_secret"):
        built()
    with pytest.raises(ampfill.UsageError, match="classic template"):
        built(f"--template_location={bucket.url}/template", api_key_secret=secret)
