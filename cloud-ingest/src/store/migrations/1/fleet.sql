-- Who may send: keys, tokens, gateways, and what they are told to do.

create table gapless_store.server_key (
    id int generated always as identity primary key,
    secret bytea not null,
    created timestamptz not null default now()
);

create table gapless_store.authority (
    single bool primary key default true check (single),
    certificate bytea not null,
    private_key bytea not null
);

-- Where the last ingester to start can be reached: what a token says unless it is told better.
create table gapless_store.front_door (
    single bool primary key default true check (single),
    urls text[] not null,
    trusted_cas bytea[] not null
);

create table gapless_store.token (
    id int generated always as identity primary key,
    secret_hash bytea not null unique,
    tenant text not null,
    labels jsonb not null,
    uses int not null,
    used int not null default 0,
    created timestamptz not null default now(),
    expires timestamptz not null,
    revoked timestamptz
);

create table gapless_store.api_key (
    id int generated always as identity primary key,
    secret_hash bytea not null unique,
    tenant text not null,
    admin bool not null,
    created timestamptz not null default now(),
    revoked timestamptz
);

-- SQL roles that see one tenant.
create table gapless_store.reader (
    role name primary key,
    tenant text not null
);

-- A lasting identity. Its name and its card may change, and its series go on.
create table gapless_store.gateway (
    id int generated always as identity primary key,
    tenant text not null,
    name text not null,
    labels jsonb not null,
    variables jsonb not null default '{}',
    -- The name that it asked for, if another gateway had it.
    claimed_name text,
    assignment_id bigint,
    -- It is new, or has new labels or variables: a standing config may fit it now.
    may_adopt bool not null default true,
    unique (tenant, name)
);

-- One agent's state, known by its key: in practice an SD card. Runs and layouts belong to it.
create table gapless_store.card (
    id int generated always as identity primary key,
    gateway_id int not null references gapless_store.gateway,
    public_key bytea not null unique,
    server_key_id int not null,
    token_id int not null references gapless_store.token,
    enrolled timestamptz not null default now(),
    revoked timestamptz,
    replaced bool not null default false,
    last_seen timestamptz not null default now(),
    -- When two runs with this key were last alive at once: the card has been cloned.
    clashed timestamptz,
    -- From its newest status, which is known by its run's sequence and its counter.
    reported bigint[] not null default '{0,0}',
    reported_at timestamptz,
    silence interval not null default '3 s',
    version text,
    target text,
    capabilities text[],
    devices int,
    devices_up int,
    backlog_bytes bigint,
    clock_skew interval,
    config_running bytea not null default '',
    config_refused bytea not null default '',
    config_refusal text not null default ''
) with (fillfactor = 50);
create index on gapless_store.card (gateway_id);

create table gapless_store.config (
    id int generated always as identity primary key,
    tenant text not null,
    version int not null,
    bundle bytea not null,
    selector text not null,
    -- It went to all that its selector matched, so gateways that match it later get it too.
    standing bool not null default false,
    created timestamptz not null default now(),
    unique (tenant, version)
);

-- Each config that a gateway has been given. It fetches `header || bundle`, which has this hash and length.
create table gapless_store.assignment (
    id bigint generated always as identity primary key,
    gateway_id int not null references gapless_store.gateway on delete cascade,
    -- Null: no fleet config.
    config_id int references gapless_store.config,
    -- What a rollback returns to.
    previous_id bigint,
    variables jsonb not null,
    header bytea not null,
    hash bytea not null,
    length int not null,
    created timestamptz not null default now()
);
create index on gapless_store.assignment (gateway_id, hash);

create table gapless_store.rollout (
    id int generated always as identity primary key,
    config_id int not null references gapless_store.config,
    -- For how long the first gateways are watched.
    soak interval not null,
    state text not null default 'running' check (state in ('running', 'done', 'stopped', 'superseded')),
    why text,
    created timestamptz not null default now()
);

create table gapless_store.rollout_member (
    rollout_id int not null references gapless_store.rollout,
    gateway_id int not null references gapless_store.gateway on delete cascade,
    -- For the first gateways: what they were given, and how they were doing before.
    assignment_id bigint,
    was_online bool,
    devices_down int,
    running_since timestamptz,
    primary key (rollout_id, gateway_id)
);

create table gapless_store.question (
    id bigint generated always as identity primary key,
    gateway_id int not null references gapless_store.gateway on delete cascade,
    kind int not null,
    expires timestamptz not null,
    answer text
);
create index on gapless_store.question (gateway_id);

create table gapless_store.audit (
    id bigint generated always as identity primary key,
    time timestamptz not null default now(),
    tenant text not null,
    actor text not null,
    action text not null,
    detail text not null
);
