-- The same fields as the ga4 preset gives, as JSON text and a comma for each event.
CREATE MACRO known(text) AS nullif(nullif(text, '(not set)'), '');

SELECT to_json({
  event_type: event_name, time: event_timestamp // 1000, user_id: user_id, device_id: user_pseudo_id,
  insert_id: md5(concat(user_pseudo_id, event_timestamp, event_name, event_bundle_sequence_id)),
  session_id: list_filter(event_params, lambda p: p.key = 'ga_session_id')[1].value.int_value * 1000,
  platform: platform, os_name: known(device.operating_system),
  os_version: known(device.operating_system_version), device_brand: known(device.mobile_brand_name),
  device_model: known(device.mobile_model_name), language: known(device.language),
  country: known(geo.country), region: known(geo.region), city: known(geo.city), dma: known(geo.metro),
  revenue: CASE WHEN event_name = 'purchase' THEN ecommerce.purchase_revenue_in_usd END,
  event_properties: map_from_entries(list_concat(
    list_transform(event_params, lambda p: {key: p.key, value: coalesce(
      to_json(p.value.string_value), to_json(p.value.int_value), to_json(p.value.double_value))}),
    [{key: 'device_category', value: to_json(device.category)},
     {key: 'browser', value: to_json(device.web_info.browser)},
     {key: 'browser_version', value: to_json(device.web_info.browser_version)},
     {key: 'traffic_source_name', value: to_json(traffic_source.name)},
     {key: 'traffic_source_medium', value: to_json(traffic_source.medium)},
     {key: 'traffic_source_source', value: to_json(traffic_source.source)},
     {key: 'items', value: CASE WHEN len(items) > 0 THEN to_json(list_transform(items, lambda i: {
       item_id: i.item_id, item_name: i.item_name, item_brand: i.item_brand, price: i.price,
       item_category: i.item_category, item_list_index: i.item_list_index, quantity: i.quantity})) END}]))
}) || ','
FROM read_parquet($path)
