import pytest

from ampfill.pipeline.verification import exports
from tests.pipeline.verification.support import SECRET


@pytest.fixture
def sandbox(start_sandbox, clock, monkeypatch):
    """It drops no duplicate, so that a false repair shows. Its export lags as Amplitude's does."""
    monkeypatch.setattr(exports, "_PAUSES_SECONDS", (0, 0, 0, 0))
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", SECRET)
    sandbox = start_sandbox(deduplicate=False, export_delay=7_200, export_folder="bucket")
    sandbox.secret_key, sandbox.hours_asked, serve = SECRET, [], sandbox.export

    def export(query, authorization):
        sandbox.hours_asked.append(query.rpartition("=")[2])
        return serve(query, authorization)

    sandbox.export = export
    return sandbox
