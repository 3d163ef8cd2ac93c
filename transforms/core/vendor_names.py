"""Names that both the readers and the mappings must know: Snowplow's columns, and wrappers' keys.

Snowplow's enriched events have no header. A wrapper is an object that only says what type one value
has, such as DynamoDB's `{"S": "text"}`.
"""

import re

_SNOWPLOW_COLUMNS = """
app_id platform etl_tstamp collector_tstamp dvce_created_tstamp event event_id txn_id name_tracker
v_tracker v_collector v_etl user_id user_ipaddress user_fingerprint domain_userid domain_sessionidx
network_userid geo_country geo_region geo_city geo_zipcode geo_latitude geo_longitude
geo_region_name ip_isp ip_organization ip_domain ip_netspeed page_url page_title page_referrer
page_urlscheme page_urlhost page_urlport page_urlpath page_urlquery page_urlfragment refr_urlscheme
refr_urlhost refr_urlport refr_urlpath refr_urlquery refr_urlfragment refr_medium refr_source
refr_term mkt_medium mkt_source mkt_term mkt_content mkt_campaign contexts se_category se_action
se_label se_property se_value unstruct_event tr_orderid tr_affiliation tr_total tr_tax tr_shipping
tr_city tr_state tr_country ti_orderid ti_sku ti_name ti_category ti_price ti_quantity
pp_xoffset_min pp_xoffset_max pp_yoffset_min pp_yoffset_max useragent br_name br_family br_version
br_type br_renderengine br_lang br_features_pdf br_features_flash br_features_java
br_features_director br_features_quicktime br_features_realplayer br_features_windowsmedia
br_features_gears br_features_silverlight br_cookies br_colordepth br_viewwidth br_viewheight
os_name os_family os_manufacturer os_timezone dvce_type dvce_ismobile dvce_screenwidth
dvce_screenheight doc_charset doc_width doc_height tr_currency tr_total_base tr_tax_base
tr_shipping_base ti_currency ti_price_base base_currency geo_timezone mkt_clickid mkt_network
etl_tags dvce_sent_tstamp refr_domain_userid refr_dvce_tstamp derived_contexts domain_sessionid
derived_tstamp event_vendor event_name event_format event_version event_fingerprint true_tstamp
"""
ENRICHED_COLUMNS = tuple(_SNOWPLOW_COLUMNS.split())
FEWEST_CELLS = ENRICHED_COLUMNS.index("derived_tstamp") + 1


def is_enriched_event(line: str) -> bool:
    cells = line.split("\t")
    collected = ENRICHED_COLUMNS.index("collector_tstamp")
    return FEWEST_CELLS <= len(cells) <= len(ENRICHED_COLUMNS) and bool(
        re.match(r"\d{4}-\d\d-\d\d ", cells[collected])
    )


DYNAMODB_KEYS = frozenset({"S", "N", "B", "BOOL", "NULL", "SS", "NS", "BS", "M", "L"})
GO_KEYS = frozenset(
    {"String", "Int16", "Int32", "Int64", "Byte", "Float64", "Bool", "Time", "UUID", "V"}
)
"""The keys of Go's nullable types, each of which stands beside `Valid`."""
_MONGODB = ("oid", "uuid", "date", "numberInt", "numberLong", "numberDouble", "numberDecimal")
_AVRO = ("string", "int", "long", "float", "double", "boolean")
_FIRESTORE_AND_OPENTELEMETRY = (
    *("string", "integer", "int", "double", "boolean", "bool", "null", "timestamp", "reference"),
    *("bytes", "map", "array"),
)
KEYS_OF_WRAPPERS = DYNAMODB_KEYS.union(
    GO_KEYS,
    ("Valid", *_AVRO),
    (f"${name}" for name in _MONGODB),
    (f"{name}Value" for name in _FIRESTORE_AND_OPENTELEMETRY),
)
