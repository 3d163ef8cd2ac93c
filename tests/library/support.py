import pickle
import subprocess
import sys
import textwrap
import uuid
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import ampfill
from tests.support import write


def local(*flags):
    return beam.Pipeline(options=PipelineOptions(list(flags)))


def collected(elements):
    """Gives a function that lists them, once the pipeline has run."""
    folder = Path(f"collected-{uuid.uuid4().hex}").resolve()
    folder.mkdir()

    def save(element):
        (folder / uuid.uuid4().hex).write_bytes(pickle.dumps(element))

    elements | folder.name >> beam.Map(save)
    return lambda: [pickle.loads(path.read_bytes()) for path in folder.iterdir()]


def write_rows(sandbox, rows, label="Rows", before=None, **keywords):
    """The sink's summary and dead letters."""
    with local() as pipeline:
        given = pipeline | beam.Create([None]) | beam.FlatMap(lambda _: rows)
        sink = ampfill.WriteToAmplitude(endpoint=f"{sandbox.url}/batch", **keywords)
        result = (given | before if before else given) | label >> sink
        summary, letters = collected(result.summary), collected(result.dead_letters)
    [summary] = summary()
    assert summary.run_id == result.run_id
    return summary, letters()


def python(code, *arguments, name="script.py"):
    command = [sys.executable, write(name, textwrap.dedent(code)), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=400)
