"""Sends through Beam's portable job service, and saves what the sandbox got to events.json.

The service's gRPC ports bind every interface, so this runs in a network namespace of its own.
"""

import json
import sys
from pathlib import Path

from ampfill.pipeline.sandbox.server import serving
from tests.cluster.on_loopback import raise_loopback
from tests.emulators.fixtures import server
from tests.support import KEY, WatchedSandbox, send

if __name__ == "__main__":
    raise_loopback()
    sandbox = WatchedSandbox(KEY, deduplicate=False, reject="poison")
    service = (
        sys.executable,
        "-m",
        "apache_beam.runners.portability.local_job_service_main",
        "--port",
        "PORT",
    )
    with server(*service) as url, serving(sandbox) as sandbox.url:
        run = send(
            sandbox,
            *sys.argv[1:],
            "--runner=PortableRunner",
            f"--job_endpoint={url.removeprefix('http://')}",
            "--environment_type=beam:env:harness_subprocess_python:v1",
            f"--environment_config={sys.executable} -m apache_beam.runners.worker.sdk_worker_main",
            "--sdk_location=container",
            installed=True,
        )
    print(run.text)
    Path("events.json").write_text(json.dumps(sandbox.events))
    sys.exit(run.code)
