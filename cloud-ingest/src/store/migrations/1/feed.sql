-- What others are told: the feed, how far a broker has it, and webhooks.

-- Slots of one lane that a transaction settled with data, and the first and last of their times.
create type gapless_store.span as (
    card_id int, layout_id int, lane_id bigint, first_slot bigint, end_slot bigint,
    since timestamptz, until timestamptz, period bigint, width int
);

-- A row is one raise or clear of an alarm, or what one transaction stored for one tenant.
create table gapless_store.feed (
    xid bigint not null default pg_current_xact_id()::text::bigint,
    id bigint generated always as identity,
    time timestamptz not null default now(),
    tenant text not null,
    spans gapless_store.span[] not null default '{}',
    alarm jsonb,
    primary key (xid, id)
);
create index on gapless_store.feed (tenant, xid, id);
create index on gapless_store.feed (tenant, xid, id) where alarm is not null;

-- Transaction ids mean nothing on another server, nor in a database that was made from a dump.
create function gapless_store.whereabouts() returns text language sql stable
return (select system_identifier from pg_control_system()) || '/' || 'gapless_store.feed'::regclass::oid;

create table gapless_store.epoch (
    single bool primary key default true check (single),
    id bigint not null,
    whereabouts text not null
);
insert into gapless_store.epoch (id, whereabouts) values ((random() * 1e15)::bigint, gapless_store.whereabouts());

-- The transactions whose events the outside broker has taken: those before `next`, except `running`.
create table gapless_store.relay (
    kind text primary key,
    epoch bigint not null,
    next bigint not null,
    running bigint[] not null
);

create table gapless_store.webhook (
    id int generated always as identity primary key,
    tenant text not null,
    url text not null,
    -- As much of the URL as may be shown.
    origin text not null,
    trusted_cas bytea[] not null,
    -- No ingester calls it before then: it has failed, or one is calling it now.
    due timestamptz not null default now(),
    -- Counts the calls, so that an ingester which overstayed its turn changes nothing.
    turn bigint not null default 0,
    failures int not null default 0,
    last_error text,
    delivered bigint not null default 0,
    expired bigint not null default 0
);

-- What each webhook has yet to take. No foreign key: removing a webhook must not fail a commit of readings.
create table gapless_store.webhook_event (
    webhook_id int not null,
    id bigint not null,
    time timestamptz not null default now(),
    alarm jsonb not null,
    primary key (webhook_id, id)
);
