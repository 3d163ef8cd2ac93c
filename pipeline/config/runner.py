"""Beam's options, and where they make the job run."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

from apache_beam import Pipeline
from apache_beam.io.filesystems import FileSystems
from apache_beam.options import pipeline_options as beam_options
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from ampfill.pipeline.config.flags import Usage, refuse_unknown, respelled
from ampfill.pipeline.config.options import PATH_FLAGS
from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import nearest, suggestion
from ampfill.transforms.runtime import storage

_LOCAL_RUNNERS = ("direct", "fnapi", "switchingdirect")
_DIRECT_RUNNERS = ("switchingdirect", "testdirect")
"""For our graph these would pick the bundle-based engine, which may end a GroupByKey too early."""
_RUNNERS = ("DirectRunner", "DataflowRunner", "PortableRunner", "FlinkRunner", "SparkRunner")
_SOUND_LIKE_REHEARSALS = ("template_location", "dataflow_job_file", "output_executable_path")


@dataclass(frozen=True)
class Runner:
    options: PipelineOptions
    name: str
    is_template: bool

    @property
    def is_local(self) -> bool:
        return self.name in _LOCAL_RUNNERS

    @property
    def is_dataflow(self) -> bool:
        return self.name.endswith("dataflow")

    @property
    def starts_containers(self) -> bool:
        portable = self.options.view_as(beam_options.PortableOptions)
        is_docker = (
            portable.environment_type in (None, "DOCKER") and not portable.environment_config
        )
        return self.is_dataflow or (is_docker and not self.is_local)

    @property
    def is_one_worker(self) -> bool:
        direct = self.options.view_as(beam_options.DirectOptions)
        return self.is_local and direct.direct_num_workers == 1

    @property
    def is_in_process(self) -> bool:
        direct = self.options.view_as(beam_options.DirectOptions)
        return self.is_local and direct.direct_running_mode != "multi_processing"

    @property
    def only_builds(self) -> bool:
        """Whether the job is only stored or thrown away, and this process does not run it."""
        stored = self.options.view_as(beam_options.GoogleCloudOptions).template_location
        return self.is_dataflow and bool(
            stored or self.options.view_as(beam_options.TestOptions).dry_run
        )

    def refuse_false_rehearsal(self) -> None:
        """Refuse flags that sound like a rehearsal, which Beam ignores or runs the job despite."""
        given = self.options.get_all_options()
        is_dry = str(given["dry_run"]).lower() not in ("false", "0", "no", "none")
        promises = [name for name in _SOUND_LIKE_REHEARSALS if given.get(name)]
        for name in [] if self.only_builds else ["dry_run"] * is_dry + promises:
            raise UsageError(
                f"--{name} would not keep this run from sending. To see what would be sent, run "
                "`ampfill check` with the same flags."
            )


def _beam_parser() -> Any:
    parser = beam_options._BeamArgumentParser(allow_abbrev=False, exit_on_error=False)
    for group in {group.__name__: group for group in PipelineOptions.__subclasses__()}.values():
        group._add_argparse_args(parser)
    parser.error = _refuse  # A calling program's own options may be required, and it would exit.
    return parser


def _refuse(message: str) -> NoReturn:
    raise ValueError(message)


def beam_flags() -> dict[str, bool]:
    """List Beam's flags, each with whether it takes a value."""
    actions = _beam_parser()._option_string_actions
    return {flag.lstrip("-"): action.nargs != 0 for flag, action in actions.items()}


def choose_runner(usage: Usage, arguments: list[str], *, is_template: bool) -> Runner:
    parser = _beam_parser()
    known = list(parser._option_string_actions)
    arguments = respelled(arguments, known)
    arguments = _with_dry_run_value(arguments)
    try:
        parsed, unknown = parser.parse_known_args(arguments)
    except Exception as error:
        raise UsageError(f"Beam refused an option: {error}.") from None
    # The Flex launcher may pass flags that this version of Beam does not declare.
    if re.search("(?i)flink|spark|portable", parsed.runner or ""):
        # Their job servers declare more options, which Beam asks them for.
        unknown = _like_our_own(unknown, usage)
    if not is_template:
        refuse_unknown(unknown, usage, known)

    options = PipelineOptions(arguments)
    for name in (argument.partition("=")[0] for argument in arguments):
        if re.fullmatch("--(s3|aws)_(secret_access_key|session_token)", name):
            raise UsageError(
                f"{name} would be stored with the job. Set AWS_SECRET_ACCESS_KEY and "
                "AWS_SESSION_TOKEN, or AWS_PROFILE, where the job runs."
            )
    FileSystems.set_options(options)
    given = options.view_as(beam_options.StandardOptions).runner or "DirectRunner"
    runner = Runner(options, _short_name(given), is_template)
    if (
        not runner.is_local
        and "." not in given
        and f"{runner.name}runner" not in map(str.lower, _RUNNERS)
    ):
        raise UsageError(f"--runner cannot be {given!r}. {suggestion(given, _RUNNERS)}")
    if runner.name == "portable" and not options.view_as(beam_options.PortableOptions).job_endpoint:
        raise UsageError("PortableRunner needs --job_endpoint, the address of a Beam job server.")
    return runner


def runner_of(pipeline: Pipeline) -> Runner:
    """Describe the runner of a user's pipeline, and choose DirectRunner's engine for it.

    Raises UsageError if it cannot run our graph.
    """
    # A notebook's runner hands the pipeline on to another.
    is_notebook = hasattr(pipeline.runner, "_underlying_runner")
    place = (pipeline.runner, "_underlying_runner") if is_notebook else (pipeline, "runner")
    if _short_name(type(getattr(*place)).__name__) in _DIRECT_RUNNERS:
        setattr(*place, FnApiRunner())
    name = _short_name(type(getattr(*place)).__name__)
    runner = Runner(pipeline.options, name, is_template=False)
    if runner.name == "bundlebaseddirect":
        raise UsageError("BundleBasedDirectRunner cannot run WriteToAmplitude. Name no runner.")
    if (
        runner.is_dataflow
        and runner.options.view_as(beam_options.GoogleCloudOptions).template_location
    ):
        raise UsageError(
            "WriteToAmplitude cannot go into a classic template, whose launches would all be the "
            "same run. Leave --template_location out, or build a Flex Template."
        )
    return runner


def _short_name(runner: str) -> str:
    return runner.rpartition(".")[2].lower().removesuffix("runner")


def _like_our_own(unknown: list[str], usage: Usage) -> list[str]:
    ours = [option.name for option in usage.flags]
    flags = (argument for argument in unknown if argument.startswith("-"))
    names = {flag: flag.partition("=")[0].lstrip("-") for flag in flags}
    return [
        flag
        for flag, name in names.items()
        if nearest(name, ours, 0.75) or re.search("(^|[_-])(key|secret|password|token)$", name)
    ]


def _with_dry_run_value(arguments: list[str]) -> list[str]:
    """Give a bare --dry_run the value that Beam needs."""
    return [
        f"{argument}=true" if argument == "--dry_run" and following.startswith("-") else argument
        for argument, following in pairwise([*arguments, "-"])
    ]


def require_credentials(flags: Mapping[str, Any]) -> None:
    """Refuse bucket paths with no credentials.

    Beam would retry for half a minute, and go on as nobody.
    """
    given = [path for path in flags.get("input", ()) if path.startswith(tuple(storage.SCHEMES))]
    given += flags.get("tracking_plan", ())
    given += [path for path in map(flags.get, PATH_FLAGS) if isinstance(path, str)]
    for path in given:
        if re.match(r"\w+://", path) and not path.startswith(("gs://", "bq://")):
            storage.require_support(path)
    if not any(path.startswith("gs://") for path in given):
        return
    import google.auth
    from google.auth.exceptions import GoogleAuthError

    try:
        google.auth.default()
    except GoogleAuthError:
        if "STORAGE_EMULATOR_HOST" not in os.environ:
            raise UsageError(
                "There are no Google credentials for gs:// paths. Run `gcloud auth "
                "application-default login`, or set GOOGLE_APPLICATION_CREDENTIALS."
            ) from None
