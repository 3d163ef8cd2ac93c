"""Beam's pool of worker processes, shared by two task managers: `worker_pool.py PORT`.

On a real cluster each has its own. Here their workers' ids collide, and one would stop the other's.
"""

import sys
import threading

from apache_beam.portability.api import beam_fn_api_pb2
from apache_beam.runners.worker.worker_pool_main import BeamFnExternalWorkerPoolServicer


class SharedPool(BeamFnExternalWorkerPoolServicer):
    def StopWorker(self, request, context):
        """A worker ends by itself when its task manager hangs up."""
        return beam_fn_api_pb2.StopWorkerResponse()


if __name__ == "__main__":
    _, server = SharedPool.start(use_process=True, port=int(sys.argv[1]))
    threading.Event().wait()
