-- The public half of the `--key-file` of the last ingester to start. There is no row if it had none.
create table gapless_store.key_file (
    single bool primary key default true check (single),
    public_key bytea not null
);
