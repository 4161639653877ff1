select stored from unnest($1::int[], $2::timestamptz[]) as new (layout, time),
lateral (select own as stored from gapless_store.minute as own
         where layout_id = new.layout and minute = date_bin('1 min', new.time, 'epoch')
           and minute > $3::timestamptz - interval '1 min' and minute <= $4
           and period = 0 and weighted is null and $5::int <= any (count) offset 0) as _
