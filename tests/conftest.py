import contextlib
import gc
import os
import runpy
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.emulators.fixtures"]

GUARD = Path(__file__).parent / "guard"
ESCAPES = Path(tempfile.mkdtemp(prefix="ampfill-tests-")) / "escapes.log"
ON_BEAM = ("beam", "long", "bigquery", "postgres", "mysql", "cluster")
os.environ["AMPFILL_TEST_ESCAPES"] = str(ESCAPES)
os.environ["PYTHONPATH"] = str(GUARD)
sys.path.insert(0, str(GUARD))  # A helper process is given this path, in place of the variable.
# For any client that the guard cannot see, such as one in native code.
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}
runpy.run_path(str(GUARD / "sitecustomize.py"))


def pytest_addoption(parser):
    parser.addoption("--beam", action="store_true", help="run every graph on Beam's own runner")


def pytest_configure():
    from tests.quick_beam import remember_answers  # Beam must be imported under the guard.

    remember_answers()


def pytest_collection_finish():
    """Otherwise, each collection of a run's garbage would walk all that has been imported."""
    gc.collect()
    gc.freeze()


settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder and a key, and fails if it tried to leave loopback."""
    from tests.support import KEY

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AMPLITUDE_API_KEY", KEY)
    monkeypatch.delenv("AMPFILL_NOTIFY_URL", raising=False)
    for name in ("GATEWAY_SECRET", "GATEWAY_PIPELINE_KEY", "SANDBOX_KEY", "STORAGE_EMULATOR_HOST"):
        monkeypatch.delenv(name, raising=False)
    yield
    if ESCAPES.exists():
        hosts = ESCAPES.read_text()
        ESCAPES.unlink()
        pytest.fail(f"The test tried to reach: {hosts}")


@pytest.fixture(autouse=True)
def step_by_step(request, monkeypatch):
    """A quick test's command runs on the StepRunner, unless it gives Beam a flag."""
    from apache_beam import Pipeline

    from ampfill.pipeline.runners import launch
    from tests.step_runner import StepRunner

    on_beam = launch._new_pipeline

    def new_pipeline(runner):
        return on_beam(runner) if runner.options._flags else Pipeline(StepRunner(), runner.options)

    marks = {mark.name for mark in request.node.iter_markers()}
    if not request.config.getoption("beam") and marks.isdisjoint(ON_BEAM):
        monkeypatch.setattr(launch, "_new_pipeline", new_pipeline)


@pytest.fixture
def start_sandbox():
    """Starts sandboxes with the given settings, each on its own port."""
    from ampfill.pipeline.sandbox.server import serving
    from tests.support import KEY, WatchedSandbox

    with contextlib.ExitStack() as stack:

        def start(key=KEY, **given):
            sandbox = WatchedSandbox(key, **given)
            sandbox.url = stack.enter_context(serving(sandbox))
            return sandbox

        yield start


@pytest.fixture
def sandbox(start_sandbox):
    return start_sandbox(deduplicate=False)


@pytest.fixture
def clock(monkeypatch):
    from tests.pipeline.verification.support import SHIFT, Clock

    monkeypatch.setenv(SHIFT, "0")
    (clock := Clock()).set("2030-03-01T10:20")
    return clock


def pytest_make_parametrize_id(val, argname):
    """Whole files make poor test ids, and gzip's differ between pytest's workers."""
    return argname if isinstance(val, bytes) or (isinstance(val, str) and len(val) > 60) else None
