"""Getting this code to a runner's containers, from a checkout or from an installed package."""

import base64
import hashlib
import os
import re
import zipfile
from importlib import import_module, metadata
from pathlib import Path

from apache_beam.options.pipeline_options import PipelineOptions, SetupOptions, WorkerOptions

from ampfill.transforms.core.errors import UsageError

IMAGE_VARIABLE = "AMPFILL_IMAGE"
_PACKAGES = ("ampfill", "ampfill.pipeline", "ampfill.transforms")


def ship_code(options: PipelineOptions, scratch: str) -> None:
    """Stage a wheel, unless the user's image or setup file already provides the code."""
    setup = options.view_as(SetupOptions)
    if not (setup.setup_file or options.view_as(WorkerOptions).sdk_container_image):
        setup.extra_packages = [*(setup.extra_packages or ()), str(build_wheel(Path(scratch)))]


def use_own_image(options: PipelineOptions) -> None:
    """Give a template's workers the template's image, as Beam's own has no ampfill in it."""
    workers = options.view_as(WorkerOptions)
    workers.sdk_container_image = workers.sdk_container_image or os.environ.get(IMAGE_VARIABLE)
    if not workers.sdk_container_image:
        raise UsageError(
            "The workers would start without ampfill. Pass the template's image as the parameter "
            f"sdk_container_image, or set {IMAGE_VARIABLE} in the image, as publish.sh does."
        )


def build_wheel(folder: Path) -> Path:
    """Build a wheel of the modules that are running, as an installed package has no setup.py."""
    installed, files = metadata.distribution("ampfill"), {}
    for package in _PACKAGES:
        # In a checkout, the inner packages lie beside the outer one.
        root = Path(import_module(package).__path__[0])
        for path in sorted(root.glob("**/*" if "." in package else "*")):
            if path.is_file() and "__pycache__" not in path.parts:
                parts = (*package.split("."), *path.relative_to(root).parts)
                files["/".join(parts)] = path.read_bytes()
    name = f"ampfill-{installed.version}"
    description = ["Metadata-Version: 2.1", "Name: ampfill", f"Version: {installed.version}"]
    # Workers get the extras that are installed here, as this job can use no others.
    required = (needed.partition("; extra == ") for needed in installed.requires or ())
    description += [
        f"Requires-Dist: {needed}"
        for needed, is_extra, _ in required
        if not is_extra or _is_installed(needed)
    ]
    files[f"{name}.dist-info/METADATA"] = "\n".join([*description, ""]).encode()
    files[f"{name}.dist-info/WHEEL"] = (
        b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    )
    record = "".join(f"{path},sha256={_digest(data)},{len(data)}\n" for path, data in files.items())
    files[f"{name}.dist-info/RECORD"] = f"{record}{name}.dist-info/RECORD,,\n".encode()

    wheel = folder / f"{name}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, data in files.items():
            archive.writestr(member, data)
    return wheel


def _is_installed(requirement: str) -> bool:
    name = re.split(r"[^\w.-]", requirement)[0]
    return any(True for _ in metadata.distributions(name=name))


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
