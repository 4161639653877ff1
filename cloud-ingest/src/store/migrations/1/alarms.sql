-- Alarms, and totals over shifts.

-- What was said of an alarm. The device is empty for the ingester's own.
create table gapless_store.alarm_change (
    gateway_id int not null,
    device text not null,
    name text not null,
    time timestamptz not null,
    is_on bool not null,
    severity text not null,
    message text not null,
    primary key (gateway_id, device, name, time, is_on)
);

-- The episodes that follow from those.
create table gapless_store.alarm (
    id bigint generated always as identity primary key,
    gateway_id int not null references gapless_store.gateway,
    device text not null,
    name text not null,
    raised timestamptz not null,
    cleared timestamptz,
    severity text not null,
    message text not null,
    acknowledged timestamptz,
    acknowledged_by text
);
create index on gapless_store.alarm (gateway_id, device, name, raised);
create index on gapless_store.alarm (gateway_id) where cleared is null;
create index on gapless_store.alarm (raised);

create view gapless.alarms with (security_barrier) as
select tenant, gateway.name as gateway, nullif(device, '') as device, alarm.name, severity, raised, cleared, message,
       acknowledged, acknowledged_by, alarm.id
from gapless_store.alarm join gapless_store.gateway on gateway.id = gateway_id
where tenant in (select tenant from gapless_store.own_tenant) or not exists (select from gapless_store.own_tenant);

-- Counter::step in proto, for the steps between minutes.
create function gapless_store.step("from" float8, "to" float8, wraps float8[]) returns float8 language sql immutable parallel safe
return case when "to" >= "from" then "to" - "from"
            when "from" - "to" > (wraps[2] - wraps[1]) * 0.75 then greatest(0, (wraps[2] - "from") + ("to" - wraps[1]))
            when "to" >= "from" * 0.9 then 0
            else greatest(0, "to") end;

-- The start of the period that `time` is in. Periods of more than an hour follow the clock on the wall, so the
-- night shift is an hour shorter or longer when the clocks change.
create function gapless_store.period("time" timestamptz, every interval, zone text, origin timestamp) returns timestamptz
language sql stable parallel safe
return case
    when extract(year from every) * 12 + extract(month from every) > 0 then (
        select max(start) at time zone zone
        from (select (extract(year from every) * 12 + extract(month from every))::int as step, "time" at time zone zone as wall) as _,
        lateral (select floor(((extract(year from wall) - extract(year from origin)) * 12 + extract(month from wall) - extract(month from origin)) / step)::int as steps) as about,
        lateral (values (origin + make_interval(months => steps * step)), (origin + make_interval(months => (steps - 1) * step))) as near (start)
        where start <= wall)
    when every <= interval '1 hour' then date_bin(every, "time", origin at time zone zone)
    else date_bin(every, "time" at time zone zone, origin) at time zone zone
end;

create type gapless.total as (
    tenant text, gateway text, device text, period timestamptz, tag text,
    increase float8, on_seconds float8, rises bigint, good_seconds float8
);

-- What a counter counted during an outage goes to the period in which it is next read.
-- A name that is not null selects; a condition on the result would come only after all the work.
create function gapless_store.totals(
    since timestamptz, until timestamptz, every interval, zone text, origin timestamp,
    of_tenant text, of_gateway text, of_device text, of_tag text
) returns setof gapless.total language sql stable
begin atomic
    with part as (
        select tenant, gateway, device, tag, is_counter, type = 'bool' and not is_counter as is_bit, wraps,
               minute.minute, minute.until as last_slot, minute.period / 1e6::float8 as seconds, good[position], mean[position],
               first[position], accrued[position], accrued_from[position], accrued_to[position]
        from gapless_store.series,
        lateral (
            select * from gapless_store.minute
            where layout_id = series.layout_id
              and minute >= coalesce(totals.since, '-infinity') and minute < coalesce(totals.until, 'infinity')
            union all
            (select * from gapless_store.minute
             where (is_counter or type = 'bool') and layout_id = series.layout_id and minute < totals.since
               and accrued_to[position] is not null
             order by minute desc, minute.until desc limit 1)
        ) as minute
        where count[position] > 0 and tenant = coalesce(of_tenant, tenant) and gateway = coalesce(of_gateway, gateway)
          and device = coalesce(of_device, device) and tag = coalesce(of_tag, tag)
    ), stepped as (
        select *,
               case when accrued_to is not null then lag(accrued_to) over counted end as before,
               bool_or(first = 0) over (series rows unbounded preceding) as was_zero
        from part
        window series as (partition by tenant, gateway, device, tag order by minute, last_slot),
               counted as (partition by tenant, gateway, device, tag, accrued_to is null order by minute, last_slot)
    )
    select tenant, gateway, device, gapless_store.period(minute, every, zone, origin), tag,
           -- To the digits that the counter has: 5000.2 - 5000 is 0.2.
           round(sum(case when is_counter then coalesce(accrued, 0) + case
                     when before is not null then gapless_store.step(before, accrued_from, wraps)
                     when was_zero then greatest(0, accrued_from)
                     else 0 end end)::numeric,
                 greatest(0, 11 - floor(log(greatest(1, max(abs(accrued_to)))))::int))::float8,
           round(sum(case when is_bit then round(coalesce(mean, 0) * good) * nullif(seconds, 0) end)::numeric, 6)::float8,
           sum(case when is_bit then coalesce(accrued, 0) + coalesce((accrued_from > before)::int, 0) end)::bigint,
           round(sum(good * nullif(seconds, 0))::numeric, 6)::float8
    from stepped
    where minute >= coalesce(totals.since, '-infinity')
    group by 1, 2, 3, 4, 5;
end;

create function gapless.totals(since timestamptz, until timestamptz, every interval, zone text, origin timestamp)
returns setof gapless.total language sql stable security definer set search_path = pg_catalog, pg_temp set jit = off
begin atomic
    select * from gapless_store.totals(since, until, every, zone, origin, null, null, null, null);
end;

create function gapless.totals(since timestamptz, until timestamptz, every interval, zone text, origin timestamptz)
returns setof gapless.total language sql stable
begin atomic
    select * from gapless.totals(since, until, every, zone, origin at time zone zone);
end;

-- A time of day. 2001-01-01 was a Monday, so weeks start on one.
create function gapless.totals(since timestamptz, until timestamptz, every interval, zone text, origin interval)
returns setof gapless.total language sql stable
begin atomic
    select * from gapless.totals(since, until, every, zone, timestamp '2001-01-01' + origin);
end;

-- What a literal without a type comes to: '06:00', '2026-01-05 06:00' or '2026-01-05 05:00Z'.
create function gapless.totals(since timestamptz, until timestamptz, every interval default '1 day', zone text default 'UTC', origin text default '00:00')
returns setof gapless.total language sql stable
begin atomic
    select * from gapless.totals(since, until, every, zone, case
    when origin is null then timestamp '2001-01-01'
    when origin !~ '^\s*\d{4}-' then timestamp '2001-01-01' + origin::interval
    when origin ~ '\d:\d\d(\.\d+)?\s*([-+]\d|[A-Za-z]{3}|[Zz])' then origin::timestamptz at time zone zone
    else origin::timestamp end);
end;
