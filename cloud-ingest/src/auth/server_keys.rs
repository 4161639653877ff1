//! The keys that gateways seal their frames for. All ingesters have the same: from the database, and from
//! `--key-file` if it is given.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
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
    let mut keys = Vec::new();
    if let Some(path) = file {
        // A new key in place of a file that is only misplaced would lock all gateways out.
        let help = "put back the file that gateways were enrolled with, or write a new key with `openssl rand -hex 32`";
        ensure!(
            path.exists() || secrets::public_key_of_file(store).await?.is_none(),
            mistake(format!("there is no key file {}", path.display()), help)
        );
        keys.push(ServerKey { id: IN_FILE, pair: read_or_create(path)? });
    }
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

/// Notes for [`newest`] whether the ingester with these keys has a key file.
pub(crate) async fn note_served(store: &Store, keys: &[ServerKey]) -> Result<()> {
    let public = keys.iter().find(|key| key.id == IN_FILE).map(|key| key.pair.public());
    let public = public.as_ref().map(|key| &key[..]);
    if secrets::public_key_of_file(store).await?.is_some_and(|before| Some(&before[..]) != public) {
        tracing::warn!(
            "the last ingester had a --key-file whose key this one lacks; its gateways cannot deliver here"
        );
    }
    Ok(secrets::set_public_key_of_file(store, public).await?)
}

/// Returns the id and the public half of the newest key. Once an ingester has started with `--key-file`, a command that
/// lacks the flag gets that key too, and does not make one in the database.
pub(crate) async fn newest(store: &Store, file: Option<&Path>) -> Result<(i32, PublicKey)> {
    let served = secrets::public_key_of_file(store).await?;
    if let Some(public) = served.as_deref().filter(|_| file.is_none()) {
        return Ok((
            IN_FILE,
            public.try_into().context("the key file's public key in the database is damaged")?,
        ));
    }
    let key = server_keys(store, file).await?.swap_remove(0);
    ensure!(
        served.is_none_or(|served| served == key.pair.public()),
        mistake("the ingester has another key than --key-file", "leave the flag out")
    );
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
