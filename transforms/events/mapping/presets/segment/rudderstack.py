"""RudderStack: Segment's messages and tables, under the names that its own connector gives."""

from dataclasses import replace
from functools import partial

from transforms.core.columns.column import choose
from transforms.events.mapping.presets.preset import Draft, either
from transforms.events.mapping.presets.segment import preset as segment
from transforms.events.mapping.presets.segment.messages import are_of_type, message_types
from transforms.events.mapping.presets.segment.tables import CHANNELS


def _views(draft: Draft) -> None:
    """One with no name goes by its category. With neither, the gap is left: `Viewed  Page`."""
    event, is_view = draft.event, are_of_type(draft, "page", "screen")
    properties, views = event["event_properties"], draft.source.where(is_view)
    names = either(views.take("name"), properties.child("category"))
    names = either(views.where(are_of_type(draft, "screen")).take("name", "event"), names)
    types = views.each(partial(_view_type, draft), message_types(draft), names)
    event["event_type"] = choose(is_view, types, event["event_type"])


def _view_type(draft: Draft, kind: str, name: object) -> str:
    return draft.options[f"{kind}_name"].replace("{name}", str(name or ""))


def _own_channel(draft: Draft) -> None:
    draft.source.where(draft.source.take("channel", stays_unread=True).is_among(*CHANNELS)).take(
        "channel"
    )


PRESET = replace(
    segment.PRESET,
    steps=({"device_id": ("anonymousId",)}, _own_channel, *segment.STEPS, _views),
    signatures=(("messageId", "type", "rudderId"), ("id", "received_at", "context_request_ip")),
    options={
        **segment.PRESET.options,
        "page_name": "Viewed {name} Page",
        "screen_name": "Viewed {name} Screen",
        "campaign_property": "utm_name",
    },
)
