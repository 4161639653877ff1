select gateway, name from unnest($1::int[], $2::text[], $3::timestamptz[], $4::timestamptz[]) as new (gateway, name, first, last),
lateral (select from (select layout.id from gapless_store.layout join gapless_store.card on card.id = card_id
                      where gateway_id = gateway and (device = name or sent_device = name) and closed > first offset 0) as layout,
         lateral (select from gapless_store.scan
                  where layout_id = layout.id and time between first and last and time between $5 and $6 limit 1) as scan
         limit 1) as _
