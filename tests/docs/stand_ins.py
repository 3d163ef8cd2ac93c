"""What `ampfill` and `gcloud` are while the docs' examples run: `stand_ins.py NAME ARGUMENT...`."""

import json
import os
import re
import sys
from itertools import pairwise
from pathlib import Path

METADATA = Path(__file__).parents[2] / "templates/metadata.json"


def ampfill(command, *flags):
    """The real command, aimed at the test's sandbox. One that needs Google is only parsed."""
    from ampfill.pipeline.cli import main
    from ampfill.pipeline.commands.registry import COMMANDS
    from ampfill.pipeline.config.flags import parse_flags
    from ampfill.pipeline.config.runner import choose_runner

    if any(
        flag.startswith(("gs://", "s3://", "bq://", "iceberg://", "postgresql://"))
        for flag in flags
    ):
        usage = COMMANDS[command]
        choose_runner(usage, parse_flags(usage, flags)[1], is_template=False)
        return 0
    latest = max(Path().glob("ampfill-output/runs/*"), default=Path()).name
    if command == "forget":  # It is about the run that sent, and a week passes before --deleted.
        latest = min(Path(flags[flags.index("--output") + 1]).glob("runs/*")).name
        os.environ["AMPFILL_TEST_CLOCK_SHIFT"] = str(8 * 86_400 * ("--deleted" in flags))
    flags = [flag.replace("RUN_ID", latest) for flag in flags]
    if command in ("send", "replay"):
        api = (
            "/2/httpapi"
            if "httpapi" in flags or (command == "replay" and "state" not in flags)
            else "/batch"
        )
        flags += ["--endpoint", os.environ["SANDBOX_URL"] + api]
    if command == "verify":
        flags += ["--endpoint", os.environ["SANDBOX_URL"] + "/api/2/export"]
    code = main([command, *flags])
    # Only the demo's export has bad rows.
    return 0 if code == 3 and {"exports/", "ampfill.yaml", "state"} & {*flags} else code


def gcloud(*arguments):
    """Refuses template parameters as Dataflow would."""
    parameters = {}
    for flag, value in pairwise(arguments):
        if flag == "--parameters":
            parameters |= dict(pair.split("=", 1) for pair in value.split(","))
        elif flag == "--message-body":
            parameters |= json.loads(value)["launchParameter"]["parameters"]
    if parameters:
        parameters.pop("sdk_container_image", None)
        for declared in json.loads(METADATA.read_text())["parameters"]:
            value = parameters.pop(declared["name"], None)
            assert value or declared["isOptional"], declared
            assert not value or all(re.search(one, value) for one in declared.get("regexes", ()))
        assert not parameters
    return 0


if __name__ == "__main__":
    sys.exit({"ampfill": ampfill, "gcloud": gcloud}[sys.argv[1]](*sys.argv[2:]))
