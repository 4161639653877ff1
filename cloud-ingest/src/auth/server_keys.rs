//! The keys that gateways seal their frames for. They are in the database, so that all ingesters have the same.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use gapless_model::layout::hex;
use gapless_proto::seal::{KeyPair, PublicKey};

use crate::error::{listed, mistake};
use crate::store::{Store, secrets};

/// The id of the key in `--key-file`.
pub(crate) const IN_FILE: i32 = 0;

#[derive(Clone)]
pub struct ServerKey {
    pub id: i32,
    pub pair: KeyPair,
}

/// Returns the keys, the newest first, and creates one if there is none. A key file counts as the newest.
pub(crate) async fn server_keys(store: &Store, file: Option<&Path>) -> Result<Vec<ServerKey>> {
    let mut keys =
        Vec::from_iter(file.map(read_or_create).transpose()?.map(|pair| ServerKey { id: IN_FILE, pair }));
    loop {
        for (id, secret) in secrets::server_keys(store).await? {
            let secret = secret[..].try_into().context("a server key in the database is damaged")?;
            keys.push(ServerKey { id, pair: KeyPair::from_secret(secret) });
        }
        if !keys.is_empty() {
            return Ok(keys);
        }
        let secret = KeyPair::generate().secret();
        store.with_fleet_lock(secrets::add_server_key(store, &secret, true)).await?;
    }
}

/// Returns the keys of an ingester that starts, and notes for [`newest`] whether it has a key file.
pub(crate) async fn for_serving(store: &Store, file: Option<&Path>) -> Result<Vec<ServerKey>> {
    let keys = server_keys(store, file).await?;
    let public = file.map(|_| keys[0].pair.public());
    secrets::set_public_key_of_file(store, public.as_ref().map(|key| &key[..])).await?;
    Ok(keys)
}

/// Returns the id and the public half of the newest key. A command that lacks the ingester's `--key-file` still gets
/// that key, so that it never puts a secret into a database which is meant to hold none.
pub(crate) async fn newest(store: &Store, file: Option<&Path>) -> Result<(i32, PublicKey)> {
    let served = secrets::public_key_of_file(store).await?;
    if let Some(path) = file.filter(|path| served.is_some() && !path.exists()) {
        bail!(mistake(
            format!("there is no file {}", path.display()),
            "leave --key-file out to use the ingester's key"
        ));
    }
    if let Some(public) = served.filter(|_| file.is_none()) {
        return Ok((
            IN_FILE,
            public[..].try_into().context("the key file's public key in the database is damaged")?,
        ));
    }
    let key = server_keys(store, file).await?.swap_remove(0);
    Ok((key.id, key.pair.public()))
}

/// The key that a gateway on `current` should change to; empty if there is none.
pub(crate) fn successor(keys: &[ServerKey], current: i32) -> Vec<u8> {
    let newer = keys.first().filter(|newest| newest.id != current);
    newer.map(|newest| newest.pair.public().into()).unwrap_or_default()
}

fn read_or_create(path: &Path) -> Result<KeyPair> {
    if let Ok(mut file) = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        file.write_all(format!("{}\n", hex(&KeyPair::generate().secret())).as_bytes())?;
        file.sync_all()?;
    }
    let text = std::fs::read_to_string(path)
        .map_err(|error| mistake(format!("cannot read {}: {error}", path.display()), "see --key-file"))?;
    let byte = |pair| u8::from_str_radix(std::str::from_utf8(pair).ok()?, 16).ok();
    let bytes: Option<Vec<u8>> = text.trim().as_bytes().chunks(2).map(byte).collect();
    let key = bytes.and_then(|bytes| bytes.try_into().ok()).map(KeyPair::from_secret);
    key.ok_or_else(|| mistake(format!("{} is not a key", path.display()), "a key is 64 hexadecimal digits"))
}

/// Deletes all keys but `newest`, and returns how many there were.
pub(crate) async fn retire_server_keys(store: &Store, newest: i32, force: bool) -> Result<u64> {
    let behind = secrets::gateways_not_on(store, newest).await?;
    let (names, help) = (listed(&behind), "wait for them to reconnect, or use --force");
    ensure!(behind.is_empty() || force, "these gateways are still on an old key: {names}; {help}");
    Ok(secrets::delete_server_keys_except(store, newest).await?)
}
