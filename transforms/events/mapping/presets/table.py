"""The presets by name."""

from transforms.core.records import Row
from transforms.events.mapping.columns import Columns
from transforms.events.mapping.presets import amplitude, ga4, mixpanel, segment, snowplow
from transforms.events.mapping.presets.preset import Preset

PRESETS: dict[str, Preset] = {
    "amplitude": amplitude.PRESET,
    "ga4": ga4.PRESET,
    "snowplow": snowplow.PRESET,
    "segment": segment.PRESET,
    "mixpanel": mixpanel.PRESET,
}


def recognised_preset(names: tuple[str, ...], sample: list[Row]) -> str | None:
    columns = Columns(names)

    def is_present(path: str) -> bool:
        located = columns.locate(path)
        if located is None or "." not in path:
            return located is not None
        objects = (row for row in sample if isinstance(row.get(located.column), dict))
        return any(located.get(row) is not None for row in objects)

    for name, preset in PRESETS.items():
        if any(all(map(is_present, signature)) for signature in preset.signatures):
            return name
    return None
