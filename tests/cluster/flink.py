"""A Flink cluster on loopback: a job manager, two task managers, and a pool of Beam workers."""

import contextlib
import os
import subprocess
import zipfile
from pathlib import Path

import psutil
import requests

from tests.emulators.fixtures import free_port, server
from tests.support import ROOT, wait_until

JARS = ROOT / ".cluster/jars"
WORKERS_PYTHON = ROOT / ".cluster/venv/bin/python"
OPENED = (
    "java.lang",
    "java.util",
    "java.io",
    "java.net",
    "java.nio",
    "sun.nio.ch",
    "java.util.concurrent.atomic",
)
JAVA = ["java", "-Xmx1g", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", f"{JARS}/*"]
JAVA += [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in OPENED]
SETTINGS = {
    "jobmanager.rpc.address": "127.0.0.1",
    "jobmanager.bind-host": "127.0.0.1",
    "rest.bind-address": "127.0.0.1",
    "rest.address": "127.0.0.1",
    "taskmanager.host": "127.0.0.1",
    "taskmanager.bind-host": "127.0.0.1",
    "taskmanager.numberOfTaskSlots": 1,
    "taskmanager.cpu.cores": 1,
    "taskmanager.memory.task.heap.size": "600m",
    "taskmanager.memory.task.off-heap.size": "0b",
    "taskmanager.memory.managed.size": "256m",
    "taskmanager.memory.framework.heap.size": "128m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.network.min": "128m",
    "taskmanager.memory.network.max": "128m",
    "taskmanager.network.sort-shuffle.min-buffers": 64,
    "taskmanager.memory.jvm-metaspace.size": "256m",
    "taskmanager.memory.jvm-overhead.min": "192m",
    "taskmanager.memory.jvm-overhead.max": "192m",
    "classloader.resolve-order": "parent-first",
    "restart-strategy.type": "fixed-delay",
    "restart-strategy.fixed-delay.attempts": 3,
    "restart-strategy.fixed-delay.delay": "8 s",  # Beam must first forget the dead worker.
}


def job_server_jar(folder):
    """Stands in for Beam's bundled jar, which holds the same classes."""
    lines = [
        "Manifest-Version: 1.0",
        "Main-Class: org.apache.beam.runners.flink.FlinkJobServerDriver",
    ]
    lines += ["Class-Path: ", *(f" {jar.as_uri()} " for jar in sorted(JARS.glob("*.jar")))]
    lines += ["Add-Opens: ", *(f" java.base/{package} " for package in OPENED)]
    with zipfile.ZipFile(path := folder / "job-server.jar", "w") as jar:
        jar.writestr("META-INF/MANIFEST.MF", "\n".join(lines) + "\n")
    return path


@contextlib.contextmanager
def running(command, log, **options):
    with (
        open(log, "w") as file,
        subprocess.Popen(command, stdout=file, stderr=file, **options) as process,
    ):
        try:
            yield process
        finally:
            for child in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    child.kill()
            process.kill()


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.master = folder, f"127.0.0.1:{free_port()}"
        self.jar, self.pool_port = job_server_jar(folder), free_port()
        ports = {"rest.port": self.master.partition(":")[2], "jobmanager.rpc.port": free_port()}
        settings = SETTINGS | ports | {"io.tmp.dirs": folder}
        (folder / "flink-conf.yaml").write_text("".join(f"{k}: {v}\n" for k, v in settings.items()))
        programs = [
            "entrypoint.StandaloneSessionClusterEntrypoint",
            *["taskexecutor.TaskManagerRunner"] * 2,
        ]
        for number, name in enumerate(programs):
            command = [*JAVA, f"org.apache.flink.runtime.{name}", "--configDir", folder]
            stack.enter_context(running(command, folder / f"flink-{number}.log"))
        # The workers have ampfill as an installed package, and neither the checkout nor a key.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("AMPLITUDE")}
        environment["PATH"] = f"{WORKERS_PYTHON.parent}{os.pathsep}{environment['PATH']}"
        pool = [
            WORKERS_PYTHON,
            "-P",
            Path(__file__).with_name("worker_pool.py"),
            str(self.pool_port),
        ]
        self.pool = stack.enter_context(
            running(pool, folder / "pool.log", cwd=folder, env=environment)
        )
        wait_until(lambda: self.slots() == 2, seconds=180)

    def ask(self, path):
        return requests.get(f"http://{self.master}/{path}", timeout=30).json()

    def slots(self):
        with contextlib.suppress(requests.RequestException):
            return self.ask("overview").get("slots-total")
        return 0

    def workers(self):
        children = psutil.Process(self.pool.pid).children(recursive=True)
        return [child for child in children if child.status() != psutil.STATUS_ZOMBIE]

    @property
    def worker_flags(self):
        pool = f"--environment_config=127.0.0.1:{self.pool_port}"
        return (
            "--environment_type=EXTERNAL",
            pool,
            "--parallelism=2",
            "--partitions=8",
            "--environment_cache_millis=5000",
        )

    @property
    def flags(self):
        return (
            *("--runner=FlinkRunner", "--flink_version=1.20", f"--flink_master={self.master}"),
            f"--flink_job_server_jar={self.jar}",
            *self.worker_flags,
        )

    @contextlib.contextmanager
    def job_server(self):
        """Gives the flags for PortableRunner."""
        ports = ("--job-port", "PORT", "--artifact-port", "0", "--expansion-port", "0")
        with server(
            "java",
            "-XX:TieredStopAtLevel=1",
            "-jar",
            self.jar,
            "--flink-master",
            self.master,
            *ports,
        ) as url:
            endpoint = f"--job_endpoint={url.removeprefix('http://')}"
            yield ("--runner=PortableRunner", endpoint, *self.worker_flags)
