"""The presets by name."""

from ampfill.transforms.core.columns.kinds import OBJECT
from ampfill.transforms.core.scalars import Row
from ampfill.transforms.events.mapping.presets import (
    amplitude,
    ga4,
    mixpanel,
    posthog,
    segment,
    snowplow,
)
from ampfill.transforms.events.mapping.presets.preset import Preset
from ampfill.transforms.events.mapping.presets.segment import RUDDERSTACK
from ampfill.transforms.events.mapping.source import Shape, Source

PRESETS: dict[str, Preset] = {
    "amplitude": amplitude.PRESET,
    "ga4": ga4.PRESET,
    "snowplow": snowplow.PRESET,
    "rudderstack": RUDDERSTACK,
    "segment": segment.SEGMENT,
    "posthog": posthog.PRESET,
    "mixpanel": mixpanel.PRESET,
}


def recognised_preset(names: tuple[str, ...], sample: list[Row]) -> str | None:
    source = Source.of_sample(Shape(names, False, ""), sample)

    def is_present(path: str) -> bool:
        located = source.columns.locate(path)
        if located is None or "." not in path:
            return located is not None
        return bool(
            source.where(source.column(located.column).are(OBJECT)).value(path).is_present().any()
        )

    for name, preset in PRESETS.items():
        if any(all(map(is_present, signature)) for signature in preset.signatures):
            return name
    return None
