"""Rows in memory, passed along by Beam: `python -m benchmarks.sink KIND ROWS [OUTPUT ENDPOINT]`.

With an output, they go into WriteToAmplitude.
"""

import sys
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import ampfill
from benchmarks import data


def _typed(count: int) -> Iterator[Any]:
    """As a warehouse's connector gives them."""
    for row in data.flat(count):
        time = datetime.fromtimestamp(row["time"] / 1000, UTC)
        yield beam.Row(**row | {"time": time, "coupon": None})


KINDS: dict[str, Callable[[int], Iterator[Any]]] = {"dicts": data.events, "beam.Rows": _typed}

if __name__ == "__main__":
    kind, count, *where = sys.argv[1:]
    with beam.Pipeline("FnApiRunner", PipelineOptions([])) as pipeline:
        # beam.Create would spend minutes on inferring the rows' type, and drown the difference.
        rows = pipeline | beam.Impulse() | beam.FlatMap(lambda _: list(KINDS[kind](int(count))))
        if where:
            rows | ampfill.WriteToAmplitude(output=where[0], endpoint=where[1])
        else:
            rows | beam.Map(lambda row: None)
