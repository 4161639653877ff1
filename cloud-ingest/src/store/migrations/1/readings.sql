-- What was scheduled, and what became of it. Positions in arrays count from 1, as layout_column.position does.

create table gapless_store.layout (
    id int generated always as identity primary key,
    card_id int not null references gapless_store.card,
    hash bytea not null,
    device text not null,
    width int not null,
    thinned bool not null,
    -- The start of its first lane, and of the newest, whose notes it has.
    since timestamptz,
    noted timestamptz,
    notes_hash bytea,
    device_labels jsonb not null default '{}',
    unique (card_id, hash)
);

create table gapless_store.layout_column (
    layout_id int not null references gapless_store.layout,
    position int not null,
    tag text not null,
    address text not null,
    type text not null,
    scale float8 not null,
    "offset" float8 not null,
    unit text,
    thinned bool not null,
    is_counter bool not null,
    -- The value that it starts again from, and the one that it never reaches.
    wraps float8[],
    description text,
    labels jsonb not null default '{}',
    primary key (layout_id, position)
);
create index on gapless_store.layout_column (tag);

-- Layouts and notes as they were sent.
create table gapless_store.document (
    card_id int not null references gapless_store.card,
    hash bytea not null,
    bytes bytea not null,
    primary key (card_id, hash)
);

create table gapless_store.run (
    card_id int not null references gapless_store.card,
    id bigint not null,
    sequence bigint not null,
    previous bigint not null,
    revision bigint not null,
    started timestamptz not null,
    alive_until timestamptz not null,
    ended bool not null,
    -- The newest status that has spoken of it: its run's sequence, and its counter.
    reported bigint[] not null default '{0,0}',
    primary key (card_id, id)
);
create index on gapless_store.run (card_id, sequence);

create table gapless_store.lane (
    id bigint generated always as identity primary key,
    card_id int not null,
    run_id bigint not null,
    number bigint not null,
    layout_id int not null references gapless_store.layout,
    origin timestamptz not null,
    -- Microseconds. 0: each slot is a record with a time of its own.
    period bigint not null,
    -- The microseconds by which the agent's clock was off when it cut the minutes.
    minute_shift bigint not null,
    estimated bool not null,
    retired bool not null,
    scheduled bigint not null,
    -- The agent had an ack for every slot below this, or had it in the spool.
    safe bigint not null,
    -- Slots with a scan or a gap; slots that are in a row of `minute`; slots that may still come.
    settled int8multirange not null default '{}',
    tallied int8multirange not null default '{}',
    held int8multirange not null,
    -- Nothing more will come; and what was settled but not tallied has been recounted since.
    finished bool not null default false,
    recounted bool not null default false,
    -- For the dashboard: its readings so far, its newest scan, and how long that took from the PLC to here.
    brought bigint not null default 0,
    newest timestamptz,
    lag interval,
    unique (card_id, run_id, number),
    foreign key (card_id, run_id) references gapless_store.run
) with (fillfactor = 50);
create index on gapless_store.lane (card_id) where not finished;
create index on gapless_store.lane (id) where finished and not recounted;

-- A row for each scan that has a stored cell. No foreign keys: they would halve the speed of COPY.
create table gapless_store.scan (
    time timestamptz not null,
    lane_id bigint not null,
    layout_id int not null,
    -- Microseconds.
    delay int not null,
    stored smallint not null,
    estimated bool not null,
    "values" float8[] not null,
    -- A byte a cell, see CellState in proto. Null: all are good.
    states bytea,
    texts text[],
    -- The bits of 64-bit integers, before scaling.
    integers bigint[],
    record_id text,
    -- Only of records, which may share a time. A scan's slot follows from its time.
    slot bigint
);
create index on gapless_store.scan (layout_id, time);

-- The time that each record with an id and no time of its own got when it first came.
create table gapless_store.arrival (
    card_id int not null,
    device text not null,
    record_id text not null,
    time timestamptz not null,
    primary key (card_id, device, record_id)
);

-- The newest stored cell of each column. An array of one element holds for all columns.
create table gapless_store.latest (
    layout_id int primary key references gapless_store.layout,
    times timestamptz[] not null default '{}',
    delays int[] not null default '{}',
    estimated bool[] not null default '{}',
    "values" float8[] not null default '{}',
    states bytea not null default '',
    texts text[] not null default '{}',
    integers bigint[] not null default '{}'
) with (fillfactor = 30);

-- Gaps that were claimed. Those of an agent that could not speak are derived in the view `ledger`.
create table gapless_store.gap (
    lane_id bigint not null,
    -- Empty: the whole scan.
    positions smallint[] not null,
    first_slot bigint not null,
    end_slot bigint not null,
    reason smallint not null,
    detail text not null,
    primary key (lane_id, positions, first_slot)
) with (fillfactor = 80);

-- Spans in which a subscription could bring nothing. One without an end lasts as long as its run.
create table gapless_store.outage (
    card_id int not null,
    run_id bigint not null,
    number bigint not null,
    device text not null,
    -- Null: all of the device.
    tag text,
    since timestamptz not null,
    until timestamptz,
    reason smallint not null,
    detail text not null,
    primary key (card_id, run_id, number)
);

-- Joins a gap to its neighbours, so that a device that is dead for a day costs one row. The lane must be locked.
create function gapless_store.add_gaps(gaps gapless_store.gap[]) returns void language plpgsql as $$
declare
    fresh gapless_store.gap;
    next_end bigint;
begin
    foreach fresh in array gaps loop
        delete from gapless_store.gap
        where (lane_id, positions, first_slot, reason) = (fresh.lane_id, fresh.positions, fresh.end_slot, fresh.reason)
        returning end_slot into next_end;
        fresh.end_slot := coalesce(next_end, fresh.end_slot);
        update gapless_store.gap set end_slot = fresh.end_slot
        where (lane_id, positions, end_slot, reason) = (fresh.lane_id, fresh.positions, fresh.first_slot, fresh.reason)
          and first_slot = (select max(first_slot) from gapless_store.gap
                            where (lane_id, positions) = (fresh.lane_id, fresh.positions) and first_slot < fresh.first_slot);
        if not found then
            insert into gapless_store.gap values (fresh.*);
        end if;
    end loop;
end $$;

-- A lane's running counts before and after each second in which they moved. An empty array is all zeros.
create table gapless_store.nan_total (
    lane_id bigint not null,
    second timestamptz not null,
    first_slot bigint not null,
    last_slot bigint not null,
    nan_before bigint[] not null,
    nan_after bigint[] not null,
    invalid_before bigint[] not null,
    invalid_after bigint[] not null,
    primary key (lane_id, second)
) with (fillfactor = 70);

-- A minute of one lane, or the part of it that one run saw.
create table gapless_store.minute (
    minute timestamptz not null,
    layout_id int not null,
    -- The time of its last slot, which orders the parts.
    until timestamptz not null,
    estimated bool not null,
    -- Made from stored rows after a crash, so it lacks what was thinned.
    recounted bool not null,
    period bigint not null,
    count int[] not null,
    nan int[] not null,
    invalid int[] not null,
    good int[] not null,
    min float8[] not null,
    max float8[] not null,
    mean float8[] not null,
    first float8[] not null,
    last float8[] not null,
    -- Of counters and bits, see Accrued in proto. They end with the last such column.
    accrued float8[] not null,
    accrued_from float8[] not null,
    accrued_to float8[] not null
);
create index on gapless_store.minute (layout_id, minute);

create table gapless_store.quarantine (
    card_id int not null references gapless_store.card,
    hash bytea not null,
    time timestamptz not null default now(),
    device text,
    reason text not null,
    payload text not null,
    primary key (card_id, hash)
);

-- Nothing before these times is kept. They only move forward.
create table gapless_store.horizon (
    single bool primary key default true check (single),
    readings timestamptz not null default '1970-01-01Z',
    minutes timestamptz not null default '1970-01-01Z'
);
insert into gapless_store.horizon default values;
