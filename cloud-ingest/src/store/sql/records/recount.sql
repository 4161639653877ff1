select "values", states, time, estimated, layout from unnest($1::int[], $2::timestamptz[]) as new (layout, since),
lateral (select * from gapless_store.scan
         where layout_id = layout and time >= since and time < date_bin('1 min', since, 'epoch') + interval '1 min'
           and time >= $3 and time < $4::timestamptz + interval '1 min' offset 0) as scan
order by layout, time
