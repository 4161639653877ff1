//! The server's own secrets: the keys that frames are sealed for, and the authority behind its TLS.

use super::{Result, Store};

/// Returns the id and the secret of each server key, the newest first.
pub(crate) async fn server_keys(store: &Store) -> Result<Vec<(i32, Vec<u8>)>> {
    let rows = store.query("select id, secret from gapless_store.server_key order by id desc", &[]).await?;
    Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
}

pub(crate) async fn add_server_key(store: &Store, secret: &[u8], only_if_first: bool) -> Result<()> {
    let sql = "insert into gapless_store.server_key (secret) select $1 where not ($2 and exists (select from gapless_store.server_key))";
    store.run(sql, &[&secret, &only_if_first]).await
}

pub(crate) async fn public_key_of_file(store: &Store) -> Result<Option<Vec<u8>>> {
    store.value("select (select public_key from gapless_store.key_file)", &[]).await
}

pub(crate) async fn set_public_key_of_file(store: &Store, key: Option<&[u8]>) -> Result<()> {
    let Some(key) = key else { return store.run("delete from gapless_store.key_file", &[]).await };
    let sql = "insert into gapless_store.key_file (public_key) values ($1) on conflict (single) do update set public_key = $1";
    store.run(sql, &[&key]).await
}

/// Returns the names of the gateways that use another server key than this one.
pub(crate) async fn gateways_not_on(store: &Store, key_id: i32) -> Result<Vec<String>> {
    let sql = "select name from gapless_store.card join gapless_store.gateway on gateway.id = gateway_id
               where revoked is null and server_key_id <> $1 order by name";
    store.column(sql, &[&key_id]).await
}

pub(crate) async fn delete_server_keys_except(store: &Store, key_id: i32) -> Result<u64> {
    store.execute("delete from gapless_store.server_key where id <> $1", &[&key_id]).await
}

/// Returns the authority's certificate and private key. These two become the authority if there is none yet.
pub(crate) async fn authority_or(store: &Store, certificate: &[u8], key: &[u8]) -> Result<[Vec<u8>; 2]> {
    let sql = "insert into gapless_store.authority (certificate, private_key) values ($1, $2) on conflict do nothing";
    store.durably(store.run(sql, &[&certificate, &key])).await?;
    let row = store.query_one("select certificate, private_key from gapless_store.authority", &[]).await?;
    Ok([row.get(0), row.get(1)])
}
