select id, card_id, run_id, number, layout_id, origin, period, minute_shift, estimated, sends_no_minutes, settled, tallied, expired,
       (select hash from gapless_store.layout where id = layout_id),
       (select gateway_id from gapless_store.card where id = card_id)
from gapless_store.lane
where id = any (array(
    select (select id from gapless_store.lane where (card_id, run_id, number) = (card, run, wanted))
    from unnest($1::int[], $2::bigint[], $3::bigint[]) as _ (card, run, wanted)))
order by id for no key update
