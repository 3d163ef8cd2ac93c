"""Times whole processes against a counting server: `python -m benchmarks.run [SUITE ...]`."""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import psutil

from ampfill.transforms.results.summary import read_summary
from benchmarks.export import LOST_ONE_IN
from benchmarks.hostile import HOSTILE
from benchmarks.memory import watching_memory
from benchmarks.peers import KEY
from benchmarks.postgres import EVENTS_TABLE, PASSWORD, postgres_server
from benchmarks.server import CountingServer
from benchmarks.tracking_plan import write_plan

HERE = Path(__file__).parent
WORK = HERE / "work"
TREES = [*map(Path, filter(None, [os.environ.get("BASELINE")])), HERE.parent]
"""With BASELINE set to a checkout of another commit, `compare` and `formats` run there too."""
MILLION = 1_000_000
DELAY = 0.15
SUITES = (
    "compare",
    "libraries",
    "sink",
    "formats",
    "reshape",
    "sessions",
    "tracking_plan",
    "letters",
    "startup",
    "scale",
    "ledger",
    "profiles",
    "tables",
    "database",
    "rate",
    "hostile",
    "verify",
    "suppress",
)


class Result(NamedTuple):
    seconds: float
    cpu_seconds: float
    main_cpu_seconds: float
    """Without its child processes."""
    peak_mb: float


Cases = dict[str, Callable[[], Result]]


def data(kind: str, rows: int, suffix: str = "jsonl") -> str:
    path = WORK / f"{kind}-{rows}.{suffix}"
    if not path.exists():
        draft = path.with_stem("draft")
        subprocess.run(
            [sys.executable, "-m", "benchmarks.data", kind, str(rows), draft], check=True
        )
        draft.rename(path)
    return str(path)


def copy_of(source: str, kind: str, name: str) -> Path:
    """An Iceberg table knows its own path, so it is made in place."""
    target, done = WORK / f"{name}-{kind}", WORK / f"{name}-{kind}.done"
    if not done.exists():
        shutil.rmtree(target, ignore_errors=True)
        command = [sys.executable, "-m", "benchmarks.tables", kind, source, str(target)]
        subprocess.run(command, check=True)
        done.touch()
    return target


class Bench:
    def __init__(self, name: str = "output") -> None:
        self._server = CountingServer()
        self._output = WORK / name

    def measure(
        self, arguments: list[str], events: int, exit_code: int = 0, tree: Path = HERE.parent
    ) -> Result:
        for package in ("pipeline", "transforms"):  # As pip does when it installs them.
            compileall.compile_dir(tree / package, quiet=1)
        self._server.events, started = 0, time.monotonic()
        environment = os.environ | {"AMPLITUDE_API_KEY": KEY, "NO_PROXY": "127.0.0.1"}
        with self._output.with_suffix(".log").open("w") as log:
            command = [sys.executable, "-m", *arguments]
            process = subprocess.Popen(command, env=environment, cwd=tree, stdout=log, stderr=log)
            with watching_memory(process.pid) as peak:
                os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
                seconds = time.monotonic() - started
                own = psutil.Process(process.pid).cpu_times()
                _, status, usage = os.wait4(process.pid, 0)
        outcome = os.waitstatus_to_exitcode(status), self._server.events
        if outcome != (exit_code, events):
            sys.exit(f"{arguments} gave (exit code, events) = {outcome}. See {log.name}.")
        cpu_seconds = usage.ru_utime + usage.ru_stime
        return Result(seconds, cpu_seconds, own.user + own.system, peak.total(usage) / 1e6)

    def ampfill(
        self,
        path: str,
        events: int,
        *flags: str,
        delay: float = DELAY,
        exit_code: int = 0,
        history: Path | None = None,
        tree: Path = HERE.parent,
    ) -> Result:
        shutil.rmtree(self._output, ignore_errors=True)
        if history:
            shutil.copytree(history, self._output / "ledger")
        where = [
            "--database" if path.startswith("postgresql") else "--input",
            path,
            "--output",
            str(self._output),
            "--endpoint",
            self._server.url(delay),
        ]
        return self.measure(["ampfill", "send", *where, *flags], events, exit_code, tree)

    def peer(self, name: str, path: str, events: int) -> Result:
        return self.measure(["benchmarks.peers", name, path, self._server.url(DELAY)], events)

    def compare(self) -> None:
        for peer, kind, rows, suffix in (
            ("duckdb_ga4", "ga4", 1_900_000, "parquet"),
            ("duckdb_segment", "segment", 500_000, "jsonl"),
            ("duckdb_snowplow", "snowplow", 200_000, "tsv"),
            ("orjson_script", "events", 2 * MILLION, "jsonl"),
        ):
            path, flags = data(kind, rows, suffix), ["--mapping", kind] * (kind != "events")
            # Its old identifies would be a question.
            flags += ["--skip_user_properties_sync"] * (kind == "segment")
            case = partial(self.ampfill, path, rows, *flags)
            cases: Cases = {peer: partial(self.peer, peer, path, rows)}
            cases |= {f"{rows:,} {kind}, {tree.name}": partial(case, tree=tree) for tree in TREES}
            report(cases, rounds=7)

    def libraries(self) -> None:
        path = data("events", MILLION)
        cases: Cases = {"ampfill": partial(self.ampfill, path, MILLION)}
        for name in ("sdk", "textbook_beam", "plain_loop"):
            cases[name] = partial(self.peer, name, path, MILLION)
        report(cases, rounds=3, once=cases.keys() - {"ampfill"})

    def sink(self) -> None:
        def case(kind: str, *where: str) -> Result:
            shutil.rmtree(self._output, ignore_errors=True)
            return self.measure(
                ["benchmarks.sink", kind, str(MILLION), *where], MILLION * bool(where)
            )

        for kind in ("dicts", "beam.Rows"):
            cases: Cases = {
                f"a million {kind}, passed along": partial(case, kind),
                "into WriteToAmplitude": partial(
                    case, kind, str(self._output), self._server.url(DELAY)
                ),
            }
            report(cases, rounds=5)

    def startup(self) -> None:
        path, history = data("day", 1_000), WORK / "finished"
        self.ampfill(path, 1_000)
        self._keep_ledger(history)
        report({"nothing new": partial(self.ampfill, path, 0, history=history)}, rounds=7)

    def formats(self) -> None:
        for kind, rows, suffix, *flags in (
            ("ga4_text", 300_000, "jsonl", "--mapping", "ga4"),
            ("ga4", 300_000, "avro", "--mapping", "ga4"),
            ("amplitude", 500_000, "jsonl", "--mapping", "amplitude"),
            ("mixpanel", 500_000, "jsonl", "--mapping", "mixpanel"),
            ("flat", 2 * MILLION, "csv"),
            ("flat", 2 * MILLION, "jsonl", "--mapping", str(HERE / "flat.yaml")),
        ):
            case = partial(self.ampfill, data(kind, rows, suffix), rows, *flags)
            name = f"{rows:,} {kind}.{suffix}"
            report({f"{name}, {tree.name}": partial(case, tree=tree) for tree in TREES}, rounds=3)

    def reshape(self) -> None:
        case = partial(self.ampfill, data("ga4", 500_000, "parquet"), 500_000, "--mapping")
        cases: Cases = {
            "500,000 ga4": partial(case, "ga4"),
            "with reshape": partial(case, str(HERE / "plan.py")),
        }
        report(cases, rounds=3)

    def sessions(self) -> None:
        """Most of these events are each a session, but those of the hot device are all one."""
        without, with_gap = WORK / "no-gap.yaml", WORK / "gap.yaml"
        names = ("event_type", "user_id", "device_id", "time", "event_properties")
        without.write_text("".join(f"{name}: {name}\n" for name in names))
        with_gap.write_text(without.read_text() + "session_id: {gap: 30m}\n")
        for kind, millions, rounds in (("events", 1, 3), ("events", 10, 1), ("hot", 10, 1)):
            count = millions * MILLION
            case = partial(self.ampfill, data(kind, count), count, "--device_rate=1e6", "--mapping")
            cases: Cases = {
                f"{millions} million {kind}": partial(case, str(without)),
                "with sessions": partial(case, str(with_gap)),
            }
            report(cases, rounds)

    def tracking_plan(self) -> None:
        case = partial(self.ampfill, data("planned", 2 * MILLION), 2 * MILLION)
        cases: Cases = {
            "2 million events of 200 types": case,
            "with a plan": partial(case, "--tracking_plan", *write_plan(WORK)),
        }
        report(cases, rounds=5)

    def letters(self) -> None:
        for kind, rows, suffix, *flags in (
            ("flat", 2 * MILLION, "jsonl"),
            ("ga4", 1_900_000, "parquet", "--mapping", "ga4"),
        ):
            clean, flawed = data(kind, rows, suffix), data(f"{kind}_flawed", rows, suffix)
            good = rows - rows // 1_000
            cases: Cases = {
                f"{rows:,} {kind}": partial(self.ampfill, clean, rows, *flags),
                "one in 1,000 refused": partial(self.ampfill, flawed, good, *flags, exit_code=3),
            }
            report(cases, rounds=3)

    def scale(self) -> None:
        # At Amplitude's limit for one device, its 5 million events would take 93 minutes.
        unpaced = ("--device_rate", "1e6")
        in_order = ("--order", "time", "--skip_user_properties_sync")
        cases: dict[str, Callable[[int], Result]] = {
            "defaults": lambda n: self.ampfill(data("events", n), n),
            "--order time": lambda n: self.ampfill(data("events", n), n, *in_order),
            "1 s replies": lambda n: self.ampfill(data("events", n), n, delay=1),
            "half on one device": lambda n: self.ampfill(data("hot", n), n, *unpaced),
            "all dead letters": lambda n: self.ampfill(data("bad", n), 0, exit_code=3),
        }
        for name, case in cases.items():
            sizes: Cases = {f"{name}, {n} million": partial(case, n * MILLION) for n in (1, 10)}
            report(sizes, rounds=3, once={f"{name}, 10 million"})

    def ledger(self) -> None:
        """The new day is also the history's last, so its receipts must really be loaded."""
        history, events = WORK / "history", MILLION // 10
        self.ampfill(data("events", 10 * MILLION), 10 * MILLION)
        self._keep_ledger(history)
        day = partial(self.ampfill, data("day", events), events)
        cases: Cases = {"no receipts": day, "10 million receipts": partial(day, history=history)}
        report(cases, rounds=7)

    def profiles(self) -> None:
        history, count = WORK / "profiles", 5 * MILLION
        for night in range(4):
            path, changed = data(f"users{night}", count, "parquet"), count // (100 if night else 1)
            flags = ("--mapping", str(HERE / "users.yaml"))
            case = partial(self.ampfill, path, changed, *flags, history=history if night else None)
            report({f"night {night + 1}, {changed:,} sent": case}, rounds=1)
            self._keep_ledger(history)

    def database(self) -> None:
        import psycopg

        count = 5 * MILLION
        with postgres_server() as port:
            url = f"postgresql://sync@127.0.0.1:{port}/postgres"
            with psycopg.connect(url, password=PASSWORD) as connection:
                connection.execute(EVENTS_TABLE, [count])
            os.environ["AMPFILL_DATABASE_PASSWORD"] = PASSWORD
            flags = ("--query", "SELECT * FROM events", "--cursor_column", "time")
            cases: Cases = {
                "in Parquet": partial(self.ampfill, str(copy_of(url, "export", "events")), count),
                "5 million rows from PostgreSQL": partial(self.ampfill, url, count, *flags),
            }
            report(cases, rounds=3)

    def tables(self) -> None:
        count = 2 * MILLION
        for kind in ("delta", "iceberg"):
            folder = copy_of(data("flat", count, "parquet"), kind, "flat")
            cases: Cases = {
                f"{kind}: {part}": partial(self.ampfill, str(folder / part), count)
                for part in ("files", "table")
            }
            report(cases, rounds=5)

    def rate(self) -> None:
        """Several workers, and partitions that each hold a small part of the events."""
        rows, limit = 60_000, 2_000
        for workers in (1, 3):
            flags = [f"--max_rate={limit}", "--partitions=256", f"--direct_num_workers={workers}"]
            self._server.arrivals.clear()
            self.ampfill(
                data("events", rows), rows, *flags, "--direct_running_mode=multi_threading"
            )
            (first, _), *_, (last, count) = self._server.arrivals
            print(
                f"{workers} workers: {(rows - count) / (last - first):,.0f} a second, of {limit:,}"
            )

    def verify(self) -> None:
        count = 50 * MILLION
        if not (made := WORK / f"export-{count}").exists():
            shutil.rmtree(draft := WORK / "draft", ignore_errors=True)
            subprocess.run(
                [sys.executable, "-m", "benchmarks.export", str(count), draft], check=True
            )
            draft.rename(made)
        shutil.rmtree(self._output, ignore_errors=True)
        shutil.copytree(made / "ledger", self._output / "ledger")

        def case(*flags: str) -> Result:
            where = ["--output", str(self._output), "--export", str(made / "export")]
            result = self.measure(["ampfill", "verify", *where, *flags], 0, exit_code=3)
            found = read_summary(str(max((self._output / "runs").iterdir()))).verify
            lost = count // LOST_ONE_IN
            if not found or (found.found, found.missing) != (count - lost, lost):
                sys.exit(f"verify gave {found}.")
            return result

        cases: Cases = {
            "50 million events": case,
            "again, with no new hour": case,
            "--repair": partial(case, "--repair"),
        }
        report(cases, rounds=1)

    def suppress(self) -> None:
        """Nobody in the input is on the lists, so that every run sends the same."""
        lists: dict[str, Path | None] = {"no list": None}
        for name, spelt in (("ids", str), ("SHA-256s", lambda id: sha256(id.encode()).hexdigest())):
            ids = WORK / "suppressed.txt"
            ids.write_text("".join(f"{spelt(f'erased-{n:08}')}\n" for n in range(MILLION)))
            shutil.rmtree(self._output, ignore_errors=True)
            command = ["ampfill", "suppress", "--input", str(ids), "--output", str(self._output)]
            report({f"suppress a million {name}": partial(self.measure, command, 0)}, rounds=1)
            lists[f"with a million {name}"] = WORK / f"suppressed-{name}"
            self._keep_ledger(WORK / f"suppressed-{name}")
        for kind, rows, suffix, *flags in (
            ("events", 2 * MILLION, "jsonl"),
            ("segment", 500_000, "jsonl", "--mapping", "segment", "--skip_user_properties_sync"),
            ("users0", 2 * MILLION, "parquet", "--mapping", str(HERE / "users.yaml")),
        ):
            print(f"{rows:,} {kind}")
            path = data(kind, rows, suffix)
            side_by_side(
                {
                    name: partial(Bench(f"run-{n}").ampfill, path, rows, *flags, history=ledger)
                    for n, (name, ledger) in enumerate(lists.items())
                },
                rounds=3,
            )

    def _keep_ledger(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        shutil.move(self._output / "ledger", folder)
        files = [path for path in folder.rglob("*") if path.is_file()]
        print(f"{len(files)} ledger files, {sum(path.stat().st_size for path in files):,} bytes")

    def hostile(self) -> None:
        def check(name: str) -> Result:
            case, path = HOSTILE[name], WORK / "hostile"
            # Made by another process, as a child starts out with its parent's peak memory.
            subprocess.run([sys.executable, "-m", "benchmarks.hostile", name, path], check=True)
            shutil.rmtree(self._output, ignore_errors=True)
            where = ["--input", str(path), "--output", str(self._output)]
            result = self.measure(["ampfill", "check", *where, *case.flags], 0, case.exit_code)
            if result.cpu_seconds > 20 or result.peak_mb > 800:
                print(f"{name} is over 20 CPU s or 800 MB")
            return result

        report({name: partial(check, name) for name in HOSTILE}, rounds=1)


def report(cases: Cases, rounds: int, once: Collection[str] = ()) -> None:
    """Medians, and times as a multiple of the first. Cases take turns, as machines drift."""
    runs: dict[str, list[Result]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            if not (name in once and runs[name]):
                runs[name].append(case())
    base = None
    for name, results in runs.items():
        seconds, cpu_seconds, main_seconds, peak_mb = map(
            statistics.median, zip(*results, strict=True)
        )
        base = base or seconds
        spread = (
            f"{min(results).seconds:.1f} to {max(results).seconds:.1f} s" if results[1:] else ""
        )
        figures = (
            f"{seconds:7.1f} s {cpu_seconds:7.1f} CPU s {main_seconds:6.1f} of them main "
            f"{peak_mb:6.0f} MB {seconds / base:7.2f}x"
        )
        print(f"{name:36}{figures}  {spread}", flush=True)


def side_by_side(cases: Cases, rounds: int) -> None:
    """For differences smaller than the machine's drift, which cases that run at once all share."""
    with ThreadPoolExecutor(len(cases)) as threads:
        turns = [list(threads.map(lambda case: case(), cases.values())) for _ in range(rounds)]
    for place, name in enumerate(cases):
        ratios = sorted(turn[place].cpu_seconds / turn[0].cpu_seconds for turn in turns)
        peak_mb = statistics.median(turn[place].peak_mb for turn in turns)
        spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
        print(f"{name:36}{statistics.median(ratios):5.2f}x the CPU {peak_mb:6.0f} MB  {spread}")


def main(suites: list[str]) -> None:
    WORK.mkdir(exist_ok=True)
    bench = Bench()
    known = {name: getattr(bench, name) for name in SUITES}
    if not known.keys() >= set(suites):
        sys.exit(f"The suites are: {', '.join(known)}.")
    for suite in suites or ["compare"]:
        print(f"\n{suite}")
        known[suite]()


if __name__ == "__main__":
    main(sys.argv[1:])
