-- What keeps the dashboard quick however much is stored.

-- Hours of minutes, for trends over months. Kept inline, since one tag reads a little of every row.
create table gapless_store.hour (
    layout_id int not null,
    hour timestamptz not null,
    good int[] not null,
    bad int[] not null,
    min float8[] not null,
    max float8[] not null,
    mean float8[] not null,
    last float8[] not null,
    primary key (layout_id, hour)
) with (toast_tuple_target = 8160);

-- Hours that have got a minute since they were rolled up. It may say so twice, so that nobody waits for a lock.
create table gapless_store.stale_hour (layout_id int not null, hour timestamptz not null);
create index on gapless_store.stale_hour (layout_id, hour);

-- Keeps sums clear of PostgreSQL's errors on overflow and underflow. What it changes, no chart could show.
create function gapless_store.tame(value float8) returns float8 language sql immutable parallel safe
return case when abs(value) < 1e-100 then 0 when value > 1e100 then 1e100 when value < -1e100 then -1e100 else value end;

-- Rolls up at most so many hours that are over. Only one session may call it at a time.
create function gapless_store.roll_up(most int) returns int language plpgsql as $$
declare
    due record;
    done int := 0;
begin
    for due in select distinct layout_id, hour from gapless_store.stale_hour where hour < now() - interval '61 min' limit most loop
        delete from gapless_store.stale_hour where (layout_id, hour) = (due.layout_id, due.hour);
        delete from gapless_store.hour where (layout_id, hour) = (due.layout_id, due.hour);
        insert into gapless_store.hour
        select due.layout_id, due.hour, array_agg(good order by position), array_agg(bad order by position),
               array_agg(min order by position), array_agg(max order by position),
               array_agg(mean order by position), array_agg(last order by position)
        from (select position, sum(cell.good) as good, sum(cell.count - cell.good) as bad, min(cell.min), max(cell.max),
                     sum(gapless_store.tame(cell.mean) * cell.good) / nullif(sum(cell.good), 0) as mean,
                     (array_agg(cell.last order by until desc) filter (where cell.good > 0))[1] as last
              from gapless_store.minute,
                   unnest(count, good, min, max, mean, last) with ordinality as cell (count, good, min, max, mean, last, position)
              where layout_id = due.layout_id and minute >= due.hour and minute < due.hour + interval '1 hour'
              group by position) as tag
        having count(*) > 0;
        done := done + 1;
    end loop;
    return done;
end $$;
