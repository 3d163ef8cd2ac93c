-- The same fields as the snowplow preset gives. Contexts are named, and their text is kept as it is.
CREATE MACRO named(cell) AS list_transform(
  from_json(cell, '{"data": [{"schema": "VARCHAR", "data": "JSON"}]}').data,
  lambda one: ',"' || split_part(one.schema, '/', 2) || '":' || one.data);
SELECT left(to_json({
  event_type: coalesce(event_name, event), time: epoch_ms(derived_tstamp::TIMESTAMP),
  user_id: user_id, device_id: domain_userid, insert_id: event_id, platform: platform,
  ip: user_ipaddress, user_agent: useragent, country: geo_country, city: geo_city,
  event_properties: {
    app_id: app_id, domain_sessionid: domain_sessionid, domain_sessionidx: domain_sessionidx::INTEGER,
    page_url: page_url, page_title: page_title, page_urlhost: page_urlhost, page_urlpath: page_urlpath,
    refr_medium: refr_medium, mkt_source: mkt_source, payload: unstruct_event->'$.data.data'}
}), -2) || array_to_string(list_concat(named(contexts), named(derived_contexts)), '') || '}},'
FROM read_csv($path, delim = '\t', quote = '', escape = '', header = false, all_varchar = true,
  names = $columns)
