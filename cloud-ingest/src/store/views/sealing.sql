-- Keeps the present small. A gap that has ended is sealed, a lane that will bring nothing more is closed, and columns
-- that newer ones have replaced are marked. The triggers undo each of these when late data calls for it.

-- Gives slots a reason in place of their readings. The caller must hold the lane's lock.
create or replace function gapless_store.add_missing(of_lane bigint, slots int8multirange, of_positions smallint[], why int) returns void
language plpgsql as $$
begin
    if of_positions = '{}' then
        slots := gapless_store.without_gaps(of_lane, slots, 0);
        -- A gap of the whole scan replaces those of its tags.
        with cut as (
            delete from gapless_store.gap
            where lane_id = of_lane and positions <> '{}' and first_slot < upper(slots) and int8range(first_slot, end_slot) && slots returning *)
        insert into gapless_store.gap
        select lane_id, positions, lower(rest), upper(rest), reason, detail from cut, unnest(int8multirange(int8range(first_slot, end_slot)) - slots) as rest;
    end if;
    perform gapless_store.add_gaps(array(
        select (of_lane, positions, lower(part), upper(part), why, '', false)::gapless_store.gap
        from (select array_agg(position order by position) as positions, own
              from unnest(of_positions) as position, gapless_store.without_gaps(of_lane, slots, position) as own group by own
              union all
              select '{}', slots where of_positions = '{}') as _, unnest(own) as part));
end $$;

-- Gives expired slots their rows in `gap`, so that they are sealed like any other. The caller must hold the lanes' locks.
create or replace function gapless_store.list_expired(lanes bigint[]) returns void language plpgsql as $$
begin
    perform gapless_store.add_missing(id, expired - listed, '{}', 13) from gapless_store.lane where id = any (lanes) and expired <> listed;
    update gapless_store.lane set listed = expired where id = any (lanes) and expired <> listed;
end $$;

-- Marks the columns of a device that `latest` and `tags` need no longer look at. Those of open layouts always stay.
create or replace function gapless_store.pass_over(of_gateway int, of_device text) returns void language plpgsql as $$
declare
    layouts int[] := array(select layout.id from gapless_store.layout join gapless_store.card on card.id = card_id
                           where gateway_id = of_gateway and device = of_device and has_newest);
begin
    update gapless_store.layout_column as own set is_newest = false
    from (select own.layout_id, position, closed, row_number() over (partition by tag order by time desc nulls last, noted desc nulls last, own.layout_id desc) as rank
          from gapless_store.layout_column as own join gapless_store.layout on layout.id = layout_id
          left join (select layout_id, position, case when get_byte(states, position - 1) < 64 then coalesce(times[position], times[1]) end as time
                     from gapless_store.newest, generate_series(1, length(states)) as position where layout_id = any (layouts)) as _ using (layout_id, position)
          where own.layout_id = any (layouts) and is_newest) as ranked
    where (own.layout_id, own.position) = (ranked.layout_id, ranked.position) and rank > 1 and isfinite(closed);

    update gapless_store.layout set has_newest = false
    where id = any (layouts) and isfinite(closed) and not exists (select from gapless_store.layout_column where layout_id = layout.id and is_newest)
      and id <> (select id from gapless_store.layout where id = any (layouts) order by closed desc, id desc limit 1);

    update gapless_store.layout_column as own set is_definition = rank = 1, defined = ranked.since
    from (select layout_id, position, closed, since as own_since, min(since) over same as since, row_number() over (same order by noted desc, layout_id desc) as rank
          from gapless_store.definition join gapless_store.card on card.id = card_id where gateway_id = of_gateway and device = of_device
          window same as (partition by tag, address, type, scale, "offset", unit)) as ranked
    where (own.layout_id, own.position) = (ranked.layout_id, ranked.position) and case when rank = 1 then ranked.since < own_since else isfinite(closed) end;
end $$;

create or replace function gapless_store.reconsider(layouts int[]) returns void language plpgsql as $$
begin
    update gapless_store.layout set has_newest = true where id = any (layouts) and not has_newest;
    update gapless_store.layout_column set is_newest = true, is_definition = true where layout_id = any (layouts) and not (is_newest and is_definition);
end $$;

-- Whether a row of `gap` has ended. The span of missing records is known once the slots on both sides of them are settled.
create or replace function gapless_store.has_ended(origin timestamptz, period bigint, settled int8multirange, first_slot bigint, end_slot bigint)
returns bool language sql stable parallel safe
return case when period > 0 then gapless_store.slot_time(origin, period, end_slot) < now() - interval '1 min'
            else settled @> int8range(greatest(0, first_slot - 1), end_slot + 1) end;

create or replace view gapless_store.due_lane as
select id, card_id, gateway_id, layout_id, is_over
from gapless_store.lane_state, lateral (select (finished or replaced) and (retired or next_run is not null or sequence = 0) as is_over) as _
where closed = 'infinity' and (is_over or expired <> listed or exists (
    select from gapless_store.gap where lane_id = lane_state.id and not sealed and gapless_store.has_ended(origin, period, settled, first_slot, end_slot)));

-- Works on at most so many lanes of these identities. It skips what others have locked. Returns the number of lanes.
create or replace function gapless_store.seal(cards int[], most int) returns int language plpgsql as $$
declare
    lanes bigint[];
    layouts int[];
begin
    -- An announcement takes the same lock, so no lane is added meanwhile.
    cards := array(select id from gapless_store.card where id = any (cards) for no key update skip locked);
    lanes := array(select id from gapless_store.lane where id = any (array(select id from gapless_store.due_lane where card_id = any (cards) limit most))
                   order by id for no key update skip locked);
    perform gapless_store.list_expired(lanes);

    with lane as materialized (
        select state, state.*, is_over from gapless_store.lane_state as state join gapless_store.due_lane using (id) where id = any (lanes)
    ), ended as (
        update gapless_store.gap set sealed = true from lane
        where lane_id = lane.id and not sealed and (is_over or gapless_store.has_ended(origin, period, settled, first_slot, end_slot))
        returning lane_id, positions, first_slot
    ), sealed as (
        insert into gapless_store.sealed_gap
        select gap.* from lane, gapless_store.open_gaps(state) as gap
        where is_over or (gap.lane_id, gap.positions, gap.first_slot) in (table ended)
    ), closed as (
        update gapless_store.lane as own
        set closed = interval '1 microsecond' + greatest(lane.origin, lane.newest, case when lane.period > 0
            then gapless_store.slot_time(lane.origin, lane.period, extent) else greatest(alive_until, case when not lane.retired then next_run end) end)
        from lane where own.id = lane.id and is_over returning own.layout_id
    )
    select array_agg(distinct layout_id) into layouts from closed;

    update gapless_store.layout set closed = (select max(closed) from gapless_store.lane where layout_id = layout.id) where id = any (layouts);
    perform gapless_store.reconsider(layouts);
    perform gapless_store.pass_over(gateway_id, device)
    from (select distinct gateway_id, device from gapless_store.layout join gapless_store.card on card.id = card_id where layout.id = any (layouts)) as _;
    return cardinality(lanes);
end $$;

create or replace function gapless_store.on_new_lane() returns trigger language plpgsql as $$
begin
    update gapless_store.layout
    set closed = 'infinity', swept = default, has_records = has_records or new.period = 0,
        is_subscribed = (has_records or new.period = 0) and exists (
            select from gapless_store.layout_column where layout_id = layout.id and address <> coalesce(sent_tag, tag) and address not like '=%')
    where id = new.layout_id and (closed < 'infinity' or new.period = 0 and not has_records);
    if found then
        perform gapless_store.reconsider(array[new.layout_id]);
    end if;
    return null;
end $$;
create or replace trigger open_layout after insert on gapless_store.lane for each row execute function gapless_store.on_new_lane();

create or replace function gapless_store.reopen(lanes bigint[]) returns void language plpgsql as $$
begin
    with opened as (update gapless_store.lane set closed = 'infinity' where id = any (lanes) and closed < 'infinity' returning id, layout_id),
    unsealed as (delete from gapless_store.sealed_gap using opened where lane_id = opened.id and first_slot is null)
    update gapless_store.layout set closed = 'infinity' where id in (select layout_id from opened) and closed < 'infinity';
end $$;

create or replace function gapless_store.on_late_change() returns trigger language plpgsql as $$
begin
    perform gapless_store.reopen(array[new.id]);
    return null;
end $$;
create or replace trigger reopen after update on gapless_store.lane for each row
when (old.closed < 'infinity' and (old.settled, old.held, old.safe, old.scheduled, old.expired, old.retired)
                               <> (new.settled, new.held, new.safe, new.scheduled, new.expired, new.retired))
execute function gapless_store.on_late_change();

-- A run that is announced late ends the absence of the one before it earlier.
create or replace function gapless_store.on_late_run() returns trigger language plpgsql as $$
begin
    perform gapless_store.reopen(array(
        select id from gapless_store.lane where closed > new.started and closed < 'infinity' and card_id = new.card_id and origin <= new.alive_until order by id));
    return null;
end $$;
create or replace trigger reopen_earlier after insert on gapless_store.run for each row when (new.sequence > 0) execute function gapless_store.on_late_run();
create or replace trigger reopen_own after update on gapless_store.run for each row when (old.ended <> new.ended) execute function gapless_store.on_late_run();

create or replace function gapless_store.on_gap_change() returns trigger language plpgsql as $$
begin
    delete from gapless_store.sealed_gap where (lane_id, first_slot, positions) = (old.lane_id, old.first_slot, old.positions);
    if tg_op = 'DELETE' then
        return old;
    end if;
    new.sealed := false;
    return new;
end $$;
create or replace trigger unseal before update or delete on gapless_store.gap for each row when (old.sealed) execute function gapless_store.on_gap_change();

create or replace function gapless_store.on_new_plan() returns trigger language plpgsql as $$
begin
    update gapless_store.layout set has_schedule = true where id = (select layout_id from gapless_store.lane where id = new.lane_id) and not has_schedule;
    return null;
end $$;
create or replace trigger note_schedule after insert on gapless_store.plan for each row when (new.week is not null) execute function gapless_store.on_new_plan();
