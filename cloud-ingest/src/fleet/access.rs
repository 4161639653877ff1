//! Who may read a tenant's data: API keys, and SQL roles.

use anyhow::{Context, Result};
use gapless_proto::layout::hex;
use gapless_proto::seal::random;
use postgres_protocol::escape::{escape_identifier, escape_literal};
use tokio_postgres::Error;

use super::{audit, secret_hash, wrong};
use crate::store::Store;

pub const KEY_PREFIX: &str = "gapless_key_";

#[derive(Clone, Debug)]
pub struct Bearer {
    pub key_id: i32,
    pub tenant: String,
    pub admin: bool,
}

pub async fn create_key(store: &Store, actor: &str, tenant: &str, admin: bool) -> Result<String> {
    let key = format!("{KEY_PREFIX}{}", hex(&random::<24>()));
    let sql =
        "insert into gapless_store.api_key (secret_hash, tenant, admin) values ($1, $2, $3) returning id";
    let id: i32 = store.query_one(sql, &[&secret_hash(key.as_bytes()), &tenant, &admin]).await?.get(0);
    audit(
        store,
        tenant,
        actor,
        "key create",
        &format!("key {id}, {}", if admin { "admin" } else { "read-only" }),
    )
    .await?;
    Ok(key)
}

pub async fn bearer(store: &Store, key: &str) -> Result<Option<Bearer>, Error> {
    let sql =
        "select id, tenant, admin from gapless_store.api_key where secret_hash = $1 and revoked is null";
    let row = store.query_opt(sql, &[&secret_hash(key.as_bytes())]).await?;
    Ok(row.map(|row| Bearer { key_id: row.get(0), tenant: row.get(1), admin: row.get(2) }))
}

/// Makes a role that can read the schema `gapless`, and of that one tenant. Returns its password.
/// For a role that this has made before, it sets a new password.
pub async fn create_reader(store: &Store, actor: &str, tenant: &str, role: &str) -> Result<String> {
    if !(1..64).contains(&role.len()) || role.chars().any(char::is_control) {
        return Err(wrong("that is no name for a role", "give one of at most 63 bytes"));
    }
    let sql = "select current_database()::text, exists (select from pg_roles where rolname::text = $1),
                      (select tenant from gapless_store.reader where role::text = $1)";
    let found = store.query_one(sql, &[&role]).await?;
    let exists: bool = found.get(1);
    if exists && found.get::<_, Option<&str>>(2) != Some(tenant) {
        return Err(wrong(
            format!("the role {role} exists, and is not a reader of {tenant}"),
            "choose another with --name",
        ));
    }
    let password = hex(&random::<18>());
    // Hashed here, so that the server's log cannot have it.
    let verifier = escape_literal(&postgres_protocol::password::scram_sha_256(password.as_bytes()));
    let (name, database) = (escape_identifier(role), escape_identifier(found.get(0)));
    let sql = format!(
        "{} role {name} login password {verifier};
         alter role {name} set default_transaction_read_only = on;
         grant connect on database {database} to {name};
         grant usage on schema gapless to {name};
         grant select on all tables in schema gapless to {name};
         alter default privileges in schema gapless grant select on tables to {name}",
        if exists { "alter" } else { "create" }
    );
    store
        .client()
        .batch_execute(&sql)
        .await
        .context("cannot make the role; the database user needs CREATEROLE")?;
    let sql =
        "insert into gapless_store.reader values ($1::text, $2) on conflict (role) do update set tenant = $2";
    store.execute(sql, &[&role, &tenant]).await?;
    audit(store, tenant, actor, "role create", role).await?;
    Ok(password)
}
