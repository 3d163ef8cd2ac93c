"""Installing as users and the template's image do, in a clean environment outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, rows, write, write_jsonl

pytestmark = pytest.mark.install
LIBRARY = """
import os, pathlib, sys
import apache_beam as beam
import pipeline as own_pipeline, transforms as own_transforms
import ampfill
from ampfill import DeadLetter, RunStopped, Summary, UsageError, WriteResult, WriteToAmplitude
from ampfill import check, send

assert ampfill.__file__.startswith(sys.prefix)
assert own_pipeline.IS_MINE and own_transforms.IS_MINE
assert pathlib.Path(ampfill.__file__).with_name("py.typed").exists()
where = {"output": "state", "endpoint": os.environ["ENDPOINT"]}
sent = send(input="rows.jsonl", **where).delivered
assert check(input="rows.jsonl", **where).already_sent == sent
with beam.Pipeline() as pipeline:
    rows = [{"event": "Paid", "user_id": "user-1", "time": 10**12 + n} for n in range(3)]
    result = pipeline | beam.Create(rows) | WriteToAmplitude(**where)
    result.summary | beam.Map(lambda summary: print(sent, summary.delivered))
"""


def test_the_images_steps_then_a_wheel_an_sdist_and_a_git_url(sandbox, monkeypatch):
    monkeypatch.setenv("ENDPOINT", f"{sandbox.url}/batch")
    write_jsonl("rows.jsonl", rows(4))
    for own in ("pipeline.py", "transforms/__init__.py"):
        write(own, "IS_MINE = True")
    # Installing needs the package index, which the loopback guard would refuse.
    installing = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    installing["PATH"] = f"{Path('venv/bin').resolve()}{os.pathsep}{os.environ['PATH']}"

    def shell(command):
        subprocess.run(command, shell=True, check=True, cwd="image", env=installing)

    def demo():
        done = subprocess.run(["venv/bin/ampfill", "demo"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "holds 260 events" in done.stdout, done.stderr

    def library():
        done = subprocess.run(["venv/bin/python", "-c", LIBRARY], capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, "4 3\n"), done.stderr

    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    Path("image/templates").mkdir(parents=True)
    dockerfile = (ROOT / "templates/Dockerfile").read_text()
    for verb, words in re.findall(r"^(RUN|COPY) (?!--from)(.+)", dockerfile, re.M):
        if verb == "RUN":
            shell(words)
        else:
            *sources, target = words.split()
            for source in (ROOT / name for name in sources):
                (shutil.copytree if source.is_dir() else shutil.copy)(source, Path("image", target))
    demo()

    shell(
        "rm -rf build && git init -q && git add . && git -c user.name=t -c user.email=t@t commit "
        "-qm t"
    )
    # Beam's --setup_file builds an sdist, and the wheel is built from that.
    shell(f"{sys.executable} -m build --no-isolation --outdir ../dist")
    for package in ("../dist/*.whl", f"git+file://{Path('image').resolve()}"):
        shell(f"pip uninstall -qy ampfill && pip install -q --no-deps {package}")
        demo()
        shutil.rmtree("state", ignore_errors=True)
        library()
