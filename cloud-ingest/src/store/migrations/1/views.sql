-- What users read. Every public view is a security barrier over `sender`, which keeps a reader to its tenant.

-- The tenants of the reader roles that the user is, or is a member of. None for all other users.
create view gapless_store.own_tenant as
select reader.tenant
from gapless_store.reader join pg_roles on rolname = reader.role,
     (select coalesce(nullif(current_setting('role'), 'none'), session_user)::name as role) as me
where pg_has_role(me.role, pg_roles.oid, 'member')
  and not has_table_privilege(me.role, 'gapless_store.scan'::regclass, 'select');

create view gapless_store.sender as
select card.id as card_id, gateway.id as gateway_id, gateway.tenant, gateway.name as gateway, gateway.labels
from gapless_store.card join gapless_store.gateway on gateway.id = card.gateway_id
where not exists (select from gapless_store.own_tenant) or gateway.tenant in (select tenant from gapless_store.own_tenant);

create view gapless_store.series as
select sender.tenant, sender.gateway, layout.device, layout_column.*
from gapless_store.sender
join gapless_store.layout using (card_id)
join gapless_store.layout_column on layout_column.layout_id = layout.id;

create function gapless_store.quality(state int) returns text language sql immutable parallel safe
return case state when 0 then 'good' when 1 then 'nan' when 2 then 'invalid' else 'uncertain' end;

create function gapless_store.exact(bits bigint, type text, scale float8, "offset" float8) returns numeric
language sql immutable parallel safe
return (bits + case when type = 'u64' and bits < 0 then 18446744073709551616 else 0 end) * scale::numeric + "offset"::numeric;

create function gapless_store.reason(code int) returns text language sql immutable parallel safe
return coalesce(
    (array['device unreachable', 'timeout', 'device refused', 'bad reply', 'scan overrun',
           'spool full', 'spool damaged', 'quarantined', 'queue overflow'])[code],
    'unknown');

create function gapless_store.slot_time(origin timestamptz, period bigint, slot bigint) returns timestamptz
language sql stable parallel safe
return origin + slot * period * interval '1 microsecond';

create function gapless_store.slots_before(origin timestamptz, period bigint, "time" timestamptz) returns bigint
language sql stable parallel safe
return ((extract(epoch from least(greatest("time", origin), '2200-01-01Z') - origin) * 1000000)::bigint + period - 1) / period;

create view gapless.readings with (security_barrier) as
select tenant, gateway, device, scan.time, tag,
       scan.values[position] as value,
       gapless_store.exact(scan.integers[position], type, scale, "offset") as exact,
       scan.texts[position] as text,
       unit,
       gapless_store.quality(coalesce(get_byte(scan.states, cell), 0)) as quality,
       scan.delay * interval '1 microsecond' as delay,
       scan.estimated as time_estimated,
       scan.record_id
from gapless_store.series
join gapless_store.scan using (layout_id),
-- The planner may try a row of a narrower layout before it compares the layouts.
lateral (select least(position, length(scan.states)) - 1 as cell) as _
where scan.states is null or get_byte(scan.states, cell) < 64;

create view gapless.latest with (security_barrier) as
select distinct on (tenant, gateway, device, tag)
       tenant, gateway, device, coalesce(cell.time, latest.times[1]) as time, tag,
       cell.value,
       gapless_store.exact(cell.bits, type, scale, "offset") as exact,
       cell.text,
       unit,
       gapless_store.quality(cell.state) as quality,
       coalesce(cell.delay, latest.delays[1]) * interval '1 microsecond' as delay,
       coalesce(cell.estimated, latest.estimated[1]) as time_estimated
from gapless_store.latest
cross join lateral (
    select *, get_byte(latest.states, position::int - 1) as state
    from unnest(latest.values, latest.times, latest.delays, latest.estimated, latest.texts, latest.integers)
         with ordinality as _ (value, time, delay, estimated, text, bits, position)
) as cell
join gapless_store.series on (series.layout_id, series.position) = (latest.layout_id, cell.position)
where cell.state < 64
order by tenant, gateway, device, tag, 4 desc;

create view gapless.tags with (security_barrier) as
select distinct on (tenant, gateway, device, tag, address, type, scale, "offset", unit)
       tenant, gateway, device, tag, address, type, scale, "offset", unit, description,
       sender.labels || layout.device_labels || layout_column.labels as labels,
       min(layout.since) over (partition by tenant, gateway, device, tag, address, type, scale, "offset", unit) as since
from gapless_store.sender
join gapless_store.layout using (card_id)
join gapless_store.layout_column on layout_column.layout_id = layout.id
where layout.since is not null and (type <> 'unknown' or not exists (
    select from gapless_store.series as known
    where (known.tenant, known.gateway, known.device, known.tag) = (sender.tenant, sender.gateway, layout.device, layout_column.tag)
      and known.type <> 'unknown'))
order by tenant, gateway, device, tag, address, type, scale, "offset", unit, layout.noted desc;

create view gapless.minutes with (security_barrier) as
select tenant, gateway, device, minute, tag,
       sum(count) as count, sum(nan) as nan_count, sum(invalid) as invalid_count,
       min(min) as min, max(max) as max,
       -- Scaled by a power of two, and without the tiniest, since PostgreSQL fails on overflow and underflow.
       case when count(mean) <= 1 then max(mean)
            else greatest(min(min), least(max(max), 2::float8 ^ 64 * least(9e288, greatest(-9e288,
                 sum(case when abs(mean) > 1e-250 then mean / 2::float8 ^ 64 * good else 0 end) / sum(good)))))
       end as mean,
       (array_agg(first order by until) filter (where good > 0))[1] as first,
       (array_agg(last order by until desc) filter (where good > 0))[1] as last,
       sum(good) as good_count,
       bool_or(estimated) as time_estimated,
       bool_or(recounted and thinned) as partial
from (
    select tenant, gateway, device, tag, thinned, minute, until, estimated, recounted,
           count[position], nan[position], invalid[position], good[position],
           min[position], max[position], mean[position], first[position], last[position]
    from gapless_store.series join gapless_store.minute using (layout_id)
) as part
where count > 0 or (recounted and thinned)
group by tenant, gateway, device, minute, tag;

-- A window is the difference of two rows of each lane, however many NaNs lie between them.
create function gapless.nan_counts(since timestamptz, until timestamptz)
returns table (tenant text, gateway text, device text, tag text, nan_count bigint, invalid_count bigint)
language sql stable security definer set search_path = pg_catalog, pg_temp set jit = off
begin atomic
    with recorded as (select distinct layout_id from gapless_store.lane where period = 0),
    whole as (select date_trunc('minute', since + interval '59.999999 s') as first, date_trunc('minute', until) as stop),
    moved as materialized (
        select lane.layout_id, cell.position::int,
               coalesce(cell.nan_after, 0) - coalesce(cell.nan_before, 0) as nan,
               coalesce(cell.invalid_after, 0) - coalesce(cell.invalid_before, 0) as invalid
        from gapless_store.lane,
        lateral (select * from gapless_store.nan_total where lane_id = lane.id and second >= since and second < until
                 order by second limit 1) as first,
        lateral (select * from gapless_store.nan_total where lane_id = lane.id and second >= since and second < until
                 order by second desc limit 1) as last,
        unnest(first.nan_before, last.nan_after, first.invalid_before, last.invalid_after)
            with ordinality as cell (nan_before, nan_after, invalid_before, invalid_after, position)
        where lane.period > 0 and gapless_store.slot_time(lane.origin, lane.period, lane.scheduled) >= since
          -- An OPC UA device may have been polled and subscribed to under one layout.
          and lane.layout_id not in (select layout_id from recorded)
        -- Records come in any order, so they have no running totals: their whole minutes, and the rows at each end.
        union all
        select layout_id, cell.position::int, cell.nan, cell.invalid
        from recorded join gapless_store.minute using (layout_id), whole,
        unnest(minute.nan, minute.invalid) with ordinality as cell (nan, invalid, position)
        where minute >= whole.first and minute < whole.stop and minute >= since and minute < nan_counts.until
        union all
        select layout_id, position, (state = 1)::int, (state = 2)::int
        from recorded, whole,
        lateral (values (since, least(whole.first, until)), (greatest(whole.stop, whole.first), until)) as rim (first, stop),
        lateral (select states from gapless_store.scan
                 where scan.layout_id = recorded.layout_id and time >= rim.first and time < rim.stop
                   and time >= since and time < until and states is not null) as scan,
        generate_series(1, length(states)) as position, get_byte(states, position - 1) as state
        where state in (1, 2)
    )
    select tenant, gateway, device, tag, coalesce(sum(nan), 0)::bigint, coalesce(sum(invalid), 0)::bigint
    from gapless_store.series left join moved using (layout_id, position)
    group by tenant, gateway, device, tag;
end;

create view gapless.nan_last_minute as
select * from gapless.nan_counts(date_trunc('second', now()) - interval '60 s', date_trunc('second', now()));

create view gapless.nan_last_hour as
select * from gapless.nan_counts(date_trunc('minute', now()) - interval '60 min', date_trunc('minute', now()));

-- Each lane with the number of slots that were scheduled, whether or not the agent was there to scan them:
-- up to the next run; if there is none and the gateway has stopped or fallen silent, up to now.
create view gapless_store.schedule as
select sender.tenant, sender.gateway, layout.device, layout.width, layout.thinned, lane.*, card.replaced,
       greatest(lane.scheduled, case when not lane.retired then gapless_store.slots_before(lane.origin, lane.period, coalesce(
           next.started,
           card.revoked,
           case when run.ended or now() - card.last_seen > 2 * card.silence + interval '2 s' then now() end,
           lane.origin))
       end) as extent,
       case when next.card_id = run.card_id and next.sequence > run.sequence + 1 then 'lost after acknowledgement'
            when run.ended then 'agent stopped'
            else 'agent crashed'
       end as absence,
       gapless_store.slots_before(lane.origin, lane.period, (select readings from gapless_store.horizon)) as first_kept
from gapless_store.sender
join gapless_store.card on card.id = sender.card_id
join gapless_store.run using (card_id)
left join lateral (
    select later.* from gapless_store.card as own,
    lateral (select * from gapless_store.run as later
             where later.card_id = own.id and later.sequence > case when own.id = card.id then run.sequence else 0 end
             order by later.sequence limit 1) as later
    where own.gateway_id = card.gateway_id and own.id >= card.id
    order by own.id limit 1
) as next on true
join gapless_store.lane on (lane.card_id, lane.run_id) = (run.card_id, run.id)
join gapless_store.layout on layout.id = lane.layout_id
where lane.period > 0;

-- What is missing of records. Those that the agent dropped have a count, but only the span of their lane. While
-- it was not there to be pushed to there is a span, but no count.
create view gapless_store.record_gap as
with lane as (
    select sender.tenant, sender.gateway, layout.device, layout.width, lane.*, run.ended, run.alive_until, run.sequence
    from gapless_store.sender
    join gapless_store.run using (card_id)
    join gapless_store.lane on (lane.card_id, lane.run_id) = (run.card_id, run.id)
    join gapless_store.layout on layout.id = lane.layout_id
    where lane.period = 0
)
select tenant, gateway, device, origin as since, greatest(origin, alive_until) as until, (slots * width)::bigint as readings, reason
from lane, lateral (
    select sum(end_slot - first_slot), gapless_store.reason(reason) from gapless_store.gap where lane_id = lane.id group by reason
    union all
    select sum(upper(hole) - lower(hole)), 'lost after acknowledgement'
    from unnest(int8multirange(int8range(0, safe)) - settled - held) as hole having count(*) > 0
) as lost (slots, reason)
where width > 0
union all
select distinct tenant, gateway, device, alive_until, coalesce(next, now()), null::bigint, case when ended then 'agent stopped' else 'agent crashed' end
from lane, lateral (select min(started) as next from gapless_store.run where card_id = lane.card_id and sequence = lane.sequence + 1) as _
where sequence > 0 and not retired and (ended or next is not null);

-- Every missing span of a lane. Derived gaps never enter `settled`, so a late backlog can still fill them.
create function gapless_store.missing(lane gapless_store.schedule)
returns table (positions smallint[], slots int8range, reason text, detail text)
language sql stable parallel safe security definer set search_path = pg_catalog, pg_temp
begin atomic
    select positions, int8range(greatest(first_slot, case when positions <> '{}' then (lane).first_kept end), end_slot),
           gapless_store.reason(reason), nullif(detail, '')
    from gapless_store.gap
    where lane_id = (lane).id and (positions = '{}' or end_slot > (lane).first_kept)
    union all
    select '{}', unnest(derived.slots), derived.reason, null
    from (select int8multirange(int8range(0, (lane).extent)) - (lane).settled as holes,
                 int8multirange(int8range(0, (lane).safe)) as safe) as _,
    lateral (values
        (holes * (lane).held, case when (lane).replaced then 'spool damaged' else 'not yet delivered' end),
        ((holes - (lane).held) * safe, 'lost after acknowledgement'),
        (holes - (lane).held - safe, (lane).absence),
        (case when (lane).first_kept > 0 then
            (lane).settled * int8multirange(int8range(0, (lane).first_kept)) - coalesce(
                (select range_agg(int8range(first_slot, end_slot)) from gapless_store.gap
                 where lane_id = (lane).id and positions = '{}'), '{}')
         end, 'beyond retention')
    ) as derived (slots, reason);
end;

-- A device of more than 200 tags has several lanes on one grid; their gaps are shown as one.
create view gapless.gaps with (security_barrier) as
select lane.tenant, lane.gateway, lane.device, layout_column.tag,
       gapless_store.slot_time(lane.origin, lane.period, lower(gap.slots)) as since,
       gapless_store.slot_time(lane.origin, lane.period, upper(gap.slots)) as until,
       sum((upper(gap.slots) - lower(gap.slots)) * case when gap.positions = '{}' then lane.width else 1 end)::bigint as readings,
       gap.reason, min(gap.detail) as detail
from gapless_store.schedule as lane
cross join gapless_store.missing(lane) as gap
left join gapless_store.layout_column on layout_column.layout_id = lane.layout_id and position = any (gap.positions)
group by 1, 2, 3, 4, 5, 6, gap.reason
union all
select tenant, gateway, device, null, since, until, readings, reason, null from gapless_store.record_gap
union all
select tenant, gateway, device, tag, since,
       coalesce(until, greatest(since, case when run.ended or card.replaced or exists (
           select from gapless_store.run as next where next.card_id = run.card_id and next.sequence > run.sequence
       ) then run.alive_until else coalesce(card.revoked, now()) end)),
       null, gapless_store.reason(reason), nullif(detail, '')
from gapless_store.sender
join gapless_store.card on card.id = sender.card_id
join gapless_store.outage using (card_id)
join gapless_store.run on (run.card_id, run.id) = (outage.card_id, outage.run_id);

-- Each lane's part of a span, from the ledger alone: quick however many rows there are.
create function gapless_store.shortfall(since timestamptz, until timestamptz)
returns table (tenant text, gateway text, device text, lane_id bigint, layout_id int, thinned bool,
               kept_from timestamptz, kept_to timestamptz, scheduled bigint, missing bigint)
language sql stable
begin atomic
    select tenant, gateway, device, lane.id, layout_id, thinned,
           gapless_store.slot_time(origin, period, greatest(first, first_kept)), gapless_store.slot_time(origin, period, stop),
           (stop - first) * width,
           (select coalesce(sum(greatest(0, least(upper(slots), stop) - greatest(lower(slots), first))
                                * coalesce(nullif(cardinality(positions), 0), width)), 0)::bigint
            from gapless_store.missing(lane))
    from gapless_store.schedule as lane,
    lateral (select gapless_store.slots_before(origin, period, since) as first,
                    least(extent, gapless_store.slots_before(origin, period, coalesce(until, 'infinity'))) as stop
             offset 0) as span
    where first < stop
    offset 0;
end;

-- `stored` is counted from the rows themselves, so the sum is a check and not a definition. Thinned
-- readings leave no row: they are what remains of the settled slots, for layouts that thin.
create function gapless.completeness(since timestamptz, until timestamptz)
returns table (tenant text, gateway text, device text, scheduled bigint, stored bigint, thinned bigint, missing bigint)
language sql stable security definer set search_path = pg_catalog, pg_temp set jit = off
begin atomic
    select tenant, gateway, device, sum(scheduled)::bigint, sum(stored)::bigint, sum(thinned)::bigint, sum(missing)::bigint
    from (
        select tenant, gateway, device, scheduled, stored, case when thinned then scheduled - stored - missing else 0 end as thinned, missing
        from gapless_store.shortfall(since, until) as lane,
        lateral (select coalesce(sum(stored), 0) as stored from gapless_store.scan
                 where (scan.layout_id, scan.lane_id) = (lane.layout_id, lane.lane_id) and time >= kept_from and time < kept_to) as _
        -- Records are not scheduled: what came counts as that.
        union all
        select tenant, gateway, device, stored, stored, 0, 0
        from gapless_store.sender join gapless_store.layout using (card_id)
        join (select layout_id, array_agg(id) as lanes from gapless_store.lane where period = 0 group by 1) as recorded
          on layout.id = recorded.layout_id,
        lateral (select sum(stored) as stored from gapless_store.scan
                 where layout_id = recorded.layout_id and lane_id = any (lanes)
                   and time >= coalesce(completeness.since, '-infinity') and time < coalesce(completeness.until, 'infinity')) as _
        where stored > 0
        union all
        select tenant, gateway, device, readings, 0, 0, readings from gapless_store.record_gap as gap
        where readings > 0
          and gap.until >= coalesce(completeness.since, '-infinity') and gap.until < coalesce(completeness.until, 'infinity')
    ) as part
    group by 1, 2, 3;
end;

-- Each gateway with the card that it has now.
create view gapless_store.gateway_state as
select card.*, gateway.name, gateway.claimed_name,
       card.revoked is null and now() - last_seen <= 2 * silence + interval '2 s' and not coalesce(
           (select ended from gapless_store.run where card_id = card.id order by sequence desc, started desc limit 1), false) as online,
       wanted.config_id as wanted_id,
       (select config_id from gapless_store.assignment where (gateway_id, hash) = (gateway.id, config_running) limit 1) as running_id,
       coalesce(wanted.hash = config_running, true) as config_current,
       case when wanted.hash = config_refused then config_refusal end as config_error
from gapless_store.gateway
join gapless_store.card on card.gateway_id = gateway.id and not card.replaced
left join gapless_store.assignment as wanted on wanted.id = gateway.assignment_id;

create view gapless.gateways with (security_barrier) as
select tenant, gateway, labels, online, revoked is not null as revoked, last_seen, version, target,
       (select version from gapless_store.config where id = wanted_id) as config_wanted,
       (select version from gapless_store.config where id = running_id) as config_running,
       config_current, config_error, devices, devices_up, backlog_bytes, clock_skew,
       case when clashed > now() - interval '10 min' then 'two agents run with its key: its card was cloned'
            when claimed_name is not null then 'it claims the name ' || claimed_name || ', which another gateway has'
       end as clash
from gapless_store.sender join gapless_store.gateway_state as state on state.id = sender.card_id;

create view gapless.audit with (security_barrier) as
select time, tenant, actor, action, detail from gapless_store.audit
where tenant in (select tenant from gapless_store.own_tenant) or not exists (select from gapless_store.own_tenant);

create view gapless.quarantine with (security_barrier) as
select tenant, gateway, device, time, reason, payload
from gapless_store.sender join gapless_store.quarantine using (card_id);
