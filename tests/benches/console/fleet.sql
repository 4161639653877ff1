-- Makes a day of 1,000 gateways, as intake and its upkeep would have left it. Each has one device of 100 tags that is
-- read every 10 s: 10 counters, 20 bits and 70 floats.
--
-- Each 33rd gateway has been offline for half an hour, and each 50th device has been down for ten minutes. Every device
-- missed a scan each five hours, and each tenth one each half hour. Those also have a tag that is NaN once a minute, and OEE.
--
-- The day is there in hours. Readings and minutes are there only where the pages' usual spans need them: readings in the
-- last hour, and minutes around both ends of the day. The data goes on for ten minutes, so that it is fresh while it is measured.

set timezone = 'UTC';
set synchronous_commit = off;
set jit = off;
select set_config(name, 'lz4', false) from pg_settings where name = 'default_toast_compression' and 'lz4' = any (enumvals) \gset

create temp table clock as
select at, date_trunc('hour', at) - interval '25 hours' as start, date_trunc('hour', at - interval '5 min') as rolled_until
from date_trunc('minute', now()) as at;

create temp table site as
select n, n % 33 = 0 as is_offline, n % 50 = 1 as is_down, n % 10 = 2 as is_flaky, stop, read_until,
       extract(epoch from stop - start)::bigint / 10 as slots, extract(epoch from read_until - start)::bigint / 10 as read_slots
from clock, generate_series(1, 1000) as n,
lateral (select at + case when n % 33 = 0 then interval '-30 min' else '10 min' end as stop) as _,
lateral (select case when n % 50 = 1 then least(stop, at - interval '10 min') else stop end as read_until) as own;

-- Each table's row for a gateway has the gateway's number as its id.
insert into gapless_store.gateway (id, tenant, name, labels, may_adopt) overriding system value
select n, 'default', 'gateway-' || n, jsonb_build_object('site', 'site-' || n % 40), false from site;
insert into gapless_store.card (id, gateway_id, public_key, server_key_id, token_id, enrolled, last_seen, reported_at, silence, version, target,
                                devices, devices_up, backlog_bytes, clock_skew) overriding system value
select n, n, sha256(int4send(n)), 1, (select min(id) from gapless_store.token), start, least(stop, at), least(stop, at),
       case when is_offline then interval '3 s' else '1 day' end, '1.0.0', 'aarch64', 1, (not is_down)::int, 0, '0'
from site, clock;
insert into gapless_store.run select n, 1, 1, 0, 1, start, stop, false from site, clock;
insert into gapless_store.layout (id, card_id, hash, device, width, thinned, since, noted) overriding system value
select n, n, '', 'press', 100, false, start, start from site, clock;
insert into gapless_store.layout_column (layout_id, position, tag, address, type, scale, "offset", thinned, is_counter)
select n, at, case when at <= 10 then 'count' when at <= 30 then 'bit' else 'level' end || at, 'holding:' || 2 * at,
       case when at <= 10 then 'u32' when at <= 30 then 'bool' else 'f32' end, 1, 0, false, at <= 10
from site, generate_series(1, 100) as at;
insert into gapless_store.lane (id, card_id, run_id, number, layout_id, origin, period, minute_shift, estimated, retired, scheduled, safe,
                                settled, tallied, held, brought, newest, lag) overriding system value
select n, n, 1, 0, n, start, 10e6, 0, false, false, slots, slots, int8multirange(int8range(0, slots)), int8multirange(int8range(0, slots)),
       int8multirange(int8range(slots, null)), 100 * read_slots, read_until - interval '10 s', '20 ms'
from site, clock;
insert into gapless_store.plan select n, 'UTC', null, 'bit11', 'count1', null, 5 from site where is_flaky;

insert into gapless_store.gap
select n, '{}'::smallint[], slot, slot + 1, 2, 'no reply' from site, generate_series(n % 180, read_slots - 2, case when is_flaky then 180 else 1800 end) as slot
union all
select n, '{}', read_slots, slots, 1, 'connection refused' from site where read_slots < slots;

-- A counter counts each scan, and all bits stay on.
create temp table noise as select array_fill(1::float8, array[20]) || array_agg(random()::float4::float8) as rest from generate_series(1, 70);
create temp view slot as
select n, is_flaky, slot, start + slot * interval '10 s' as time, array_fill(slot::float8, array[10]) || rest as cells
from clock, noise, site, generate_series(extract(epoch from at - start)::bigint / 10 - 390, read_slots - 1) as slot
where not exists (select from gapless_store.gap where lane_id = n and first_slot = slot);

insert into gapless_store.scan (time, lane_id, layout_id, delay, stored, estimated, "values", states)
select time, n, n, 1000, 100, false, case when is_nan then cells[:99] || 'NaN'::float8 else cells end,
       case when is_nan then decode(repeat('00', 99) || '01', 'hex') end
from (select n, is_flaky, slot, time from slot order by slot, n offset 0) as _, noise,
lateral (select array_fill(slot::float8, array[10]) || rest as cells, is_flaky and slot % 6 = 0 as is_nan) as own;

insert into gapless_store.latest (layout_id, times, delays, estimated, "values", states)
select n, array[read_until - interval '10 s'], '{1000}', '{f}', array_fill(read_slots - 1.0::float8, array[10]) || rest, decode(repeat('00', 100), 'hex')
from site, noise;

insert into gapless_store.nan_total
select n, time, slot, slot, array_fill(0::bigint, array[99]) || slot / 6, array_fill(0::bigint, array[99]) || slot / 6 + 1, '{}', '{}'
from slot where is_flaky and slot % 6 = 0;

insert into gapless_store.minute
select minute, n, minute + interval '50 s', false, false, 10e6, array_fill(6, array[100]), array_fill(0, array[99]) || is_flaky::int, array_fill(0, array[100]),
       array_fill(6, array[99]) || 6 - is_flaky::int, first || rest, last || rest, first || rest, first || rest, last || rest,
       array_fill(5::float8, array[10]) || array_fill(0::float8, array[20]), first || rest[:20], last || rest[:20]
from (select minute, array_fill(slot, array[10]) as first, array_fill(slot + 5, array[10]) as last
      from clock, generate_series(start, at + interval '10 min', '1 min') as minute, lateral (select date_part('epoch', minute - start) / 10 as slot) as _
      where minute >= rolled_until - interval '80 min'
         or minute >= at - interval '24 hours 20 min' and minute < date_trunc('hour', at + interval '10 min') - interval '22 hours 40 min'
      order by 1 offset 0) as _,
     noise, lateral (select * from site where minute < read_until offset 0) as site;

create temp view rolled as
select n, hour, least(hour + interval '1 hour', read_until) as stop, extract(epoch from least(hour + interval '1 hour', read_until) - hour)::int / 10 as scans,
       array_fill(date_part('epoch', hour - start) / 10, array[10]) || rest as first, array_fill(date_part('epoch', hour - start) / 10 + 359, array[10]) || rest as last
from clock, noise, generate_series(start, rolled_until - interval '1 hour', '1 hour') as hour, site;

insert into gapless_store.hour
select n, hour, array_fill(scans, array[100]), array_fill(0, array[100]), first, last, first, last, stop - interval '10 s', false,
       none[:10] || first[11:30] || none, array_fill(10.0::float8 * scans, array[100]),
       none[:10] || array_fill(10.0::float8 * scans, array[20]) || none, none[:10] || array_fill(0::float8, array[20]) || none
from rolled, array_fill(null::float8, array[70]) as none;
insert into gapless_store.counter_hour select n, position, hour, scans, 0, 0 from rolled, generate_series(1, 10) as position;
insert into gapless_store.stored_hour
select n, hour, 100 * (scans - (select count(*) from gapless_store.gap
                                where lane_id = n and reason = 2 and first_slot / 360 = extract(epoch from hour - start) / 3600)), 0
from rolled, clock;
insert into gapless_store.stale_hour select n, generate_series(rolled_until, read_until - interval '1 s', '1 hour') from site, clock;

-- Each gateway had twenty alarms, and each fifth has one that is open.
insert into gapless_store.alarm (gateway_id, device, name, raised, cleared, severity, message)
select n, 'press', 'jam-' || number % 4, raised, case when number > 1 or n % 5 > 0 then raised + interval '1 min' end,
       case when n % 25 = 0 then 'critical' else 'warning' end, ''
from site, clock, generate_series(1, 20) as number, lateral (select at - number * interval '70 min' + n * interval '2 s' as raised) as _;

analyze;
select count(gapless_store.seal(array[id], 10)) from gapless_store.card \gset
vacuum analyze;
