import os

import pytest

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.read.files.listing import list_files
from tests.support import write


def listed(*patterns, own=()):
    skipped = []
    found = list_files(map(os.path.abspath, patterns), map(os.path.abspath, own), skipped.append)
    return [os.path.relpath(entry.path) for entry in found], len(skipped)


def test_bookkeeping_and_the_output_are_skipped_and_counted():
    for name in (
        "_SUCCESS",
        "_committed_1",
        ".p.crc",
        "manifest",
        "_temporary/0/p",
        "out/runs/r/s",
    ):
        write(f"in/{name}", "x")
    data = [write("in/_day=1/part", "x"), write("in/_events.csv", "x")]
    assert listed("in", own=["in/out/runs"]) == (data, 6)


def test_globs_folders_and_links_give_each_file_once():
    files = [write("in/[1]/a.csv", "x"), write("in/b.csv", "x")]
    write("elsewhere/c.csv", "x")
    os.symlink("../elsewhere", "in/link")
    os.symlink("..", "elsewhere/loop")
    assert listed("in/[1]", "in/*.csv", "in/b.csv")[0] == files
    assert listed("in")[0] == [*files, "in/link/c.csv"]


def test_a_pattern_that_matches_nothing_is_refused():
    with pytest.raises(UsageError, match="matches no file"):
        listed(write("a.csv", "x"), "*.avro")


@pytest.mark.parametrize(
    ("log", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("pattern", [".", "t", "t/**/*.parquet", "t/data/k=1"])
def test_table_formats_are_refused(log, kind, pattern):
    write(f"t/{log}", "{}")
    write("t/data/k=1/p.parquet", "x")
    with pytest.raises(UsageError, match=f"{kind} table.*deleted"):
        listed(pattern)
