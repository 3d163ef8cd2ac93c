"""How the first release mapped and validated rows, where that differs."""

from datetime import datetime

from transforms.core.fields import IDS_THAT_AMPLITUDE_REFUSES
from transforms.events.mapping.presets import amplitude, ga4, mixpanel, snowplow
from transforms.events.mapping.presets.segment import connectors, tables
from transforms.events.mapping.presets.segment import preset as segment
from transforms.events.settings import Conventions
from transforms.events.values.times import TimeReader


class _IgnoringZoneNames(TimeReader):
    def _parsed(self, text: str, pattern: str) -> datetime:
        return datetime.strptime(text, pattern)


FIRST_CONVENTIONS = Conventions(
    placeholder_ids=IDS_THAT_AMPLITUDE_REFUSES,
    time_reader=_IgnoringZoneNames,
    drops_index_columns=False,
    skipped_steps=frozenset(
        {
            amplitude.revenue_only_once,
            amplitude.own_columns,
            ga4.item_parameters,
            ga4.own_columns,
            snowplow.flattened_app_device,
            snowplow.app_device,
            snowplow.own_columns,
            tables.own_columns,
            connectors.device_and_place,
            mixpanel.own_columns,
            mixpanel.ids_before_merging,
            mixpanel.without_aliases,
            mixpanel.linked_ids,
            connectors.without_opted_out,
            connectors.context_fields,
            connectors.carried_traits,
            connectors.screen_names,
            connectors.only_currency_codes,
            connectors.attribution,
        }
    ),
)
PRESETS_WITH_FIRST_IDS = (amplitude.PRESET, segment.PRESET)
"""They give other events now, and still derive the insert_ids of those that they first gave."""
