"""`ampfill init`."""

import shlex

from pipeline.commands.command import Arguments, Command
from pipeline.commands.init.draft import draft_mapping
from pipeline.commands.init.folder import Table, config_lines, tables_in
from pipeline.commands.pipeline_command import prepare
from pipeline.config.inputs import input_request
from pipeline.config.options import DEFAULT_OUTPUT, OF_ONE_INPUT, Options
from pipeline.display.terminal import printable, say
from transforms.core.errors import UsageError
from transforms.read.table import open_input
from transforms.runtime import storage


class Init(Command):
    def run(self, arguments: Arguments) -> int:
        runner, options = prepare(self, arguments)[0], Options(**arguments.flags)
        request = input_request(options, storage.absolute(DEFAULT_OUTPUT), runner)
        if tables := tables_in(request):
            reading = {k: v for k, v in arguments.flags.items() if k in OF_ONE_INPUT - {"input"}}
            _draft_each(tables, storage.absolute(options.output or "."), reading)
            return 0
        sample = open_input(request).sample()
        if sample is None:
            raise UsageError("The input has no readable row. `ampfill check` on it shows why.")
        say(*draft_mapping(sample))
        return 0


def _draft_each(tables: list[Table], folder: str, reading: dict[str, object]) -> None:
    drafts, notes = {}, []
    for table in tables:
        try:
            drafts[table.name] = draft_mapping(table.sample)
        except UsageError as error:
            notes.append(f"# Left out: {error}")
    if not drafts:
        raise UsageError(notes[0].removeprefix("# Left out: "))
    config = config_lines([table for table in tables if table.name in drafts], folder, reading)
    files = {
        storage.join(folder, f"{name}.yaml"): lines
        for name, lines in (drafts | {"ampfill": config}).items()
    }
    for path in filter(storage.exists, files):
        raise UsageError(f"{path} exists, and is never replaced. Pass another folder as --output.")
    for path, lines in files.items():
        try:
            storage.write(path, "".join(f"{printable(line)}\n" for line in lines).encode())
        except OSError as error:
            raise UsageError(f"Cannot write {path}: {storage.explain(error)}.") from None
    say(f"# That folder holds {len(tables)} tables. These drafts were written:")
    say(*(f"#   {path}" for path in files), *notes)
    say(f"# Read them, and then run: ampfill check --config {shlex.quote(list(files)[-1])}")
    # A script may be saving what is printed as its mapping.
    say("", *next(iter(drafts.values())))
