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
os.environ["AMPFILL_TEST_ESCAPES"] = str(ESCAPES)
os.environ["PYTHONPATH"] = str(GUARD)
sys.path.insert(0, str(GUARD))  # A helper process is given this path, in place of the variable.
# For any client that the guard cannot see, such as one in native code.
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true"}
runpy.run_path(str(GUARD / "sitecustomize.py"))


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
    for name in ("GATEWAY_SECRET", "GATEWAY_PIPELINE_KEY", "SANDBOX_KEY", "STORAGE_EMULATOR_HOST"):
        monkeypatch.delenv(name, raising=False)
    yield
    if ESCAPES.exists():
        hosts = ESCAPES.read_text()
        ESCAPES.unlink()
        pytest.fail(f"The test tried to reach: {hosts}")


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


def pytest_make_parametrize_id(val, argname):
    """Whole files make poor test ids, and gzip's differ between pytest's workers."""
    return argname if isinstance(val, bytes) or (isinstance(val, str) and len(val) > 60) else None
