//! Creates enrolment tokens, and enrols the gateways that present one.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use gapless_config::UplinkUrl;
use gapless_config::tls::fingerprint;
use gapless_model::layout::{Labels, are_labels};
use gapless_model::limits::{MAX_LABELS, MAX_NAME, clip, is_name};
use gapless_proto::seal::{PublicKey, random};
use gapless_proto::token::Token;
use gapless_proto::topic::address;
use gapless_proto::wire::Enrol;
use tokio_postgres::Error;

use super::certificates::Authority;
use super::server_keys;
use crate::error::mistake;
use crate::store::audit::audit;
use crate::store::{Store, identities, removal};

pub(crate) struct Terms {
    pub tenant: String,
    pub labels: Labels,
    pub uses: i32,
    pub lifetime: Duration,
    /// If empty, the token gets the address of the ingester that started last.
    pub urls: Vec<String>,
    pub trusted_cas: Vec<Vec<u8>>,
}

/// Returns the token's id, and the token.
pub(crate) async fn create_token(
    store: &Store,
    keys: Option<&Path>,
    actor: &str,
    terms: Terms,
) -> Result<(i32, Token)> {
    terms.urls.iter().try_for_each(|url| url.parse::<UplinkUrl>().map(drop))?;
    let help = format!("use at most {MAX_LABELS}, with short names and values");
    ensure!(are_labels(&terms.labels), mistake("too many labels, or one is too long", help));
    let (urls, trusted_cas) = identities::public_address(store).await?;
    let token = Token {
        secret: random::<16>().into(),
        server_key: server_keys::newest(store, keys).await?.1.into(),
        pinned_ca: fingerprint(&Authority::load_or_create(store).await?.certificate),
        urls: if terms.urls.is_empty() { urls } else { terms.urls },
        tenant: terms.tenant,
        trusted_cas: if terms.trusted_cas.is_empty() { trusted_cas } else { terms.trusted_cas },
    };
    let insert = async {
        let (labels, uses) = (&terms.labels, terms.uses);
        let id = identities::add_token(store, &token, labels, uses, terms.lifetime).await?;
        let detail = format!("token {id} for {uses} uses, with labels {}", serde_json::json!(labels));
        audit(store, &token.tenant, actor, "token create", &detail).await.map(|()| id)
    };
    Ok((store.durably(insert).await?, token))
}

/// Why a gateway may not enrol.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Denial(&'static str);

/// Repeating it with the same key changes nothing, so a lost reply does not use the token twice.
pub(crate) async fn enrol(
    store: &Store,
    key: &PublicKey,
    server_key_id: i32,
    topic_tenant: Option<&str>,
    enrol: &Enrol,
) -> Result<Result<(), Denial>, Error> {
    let token = identities::lock_token(store, &enrol.secret).await?;
    if removal::was_deleted(store, key).await? {
        return Ok(Err(Denial("it has been deleted; to enrol it as a new gateway, empty its data_dir")));
    }
    if identities::is_enrolled(store, key).await? {
        return Ok(Ok(()));
    }
    let Some(token) = token else { return Ok(Err(Denial("its token is not known here"))) };
    let (token_id, tenant) = (token.id, token.tenant.as_str());
    let refusals = [
        (token.is_revoked, "its token has been revoked"),
        (token.is_expired, "its token has expired"),
        (token.is_used_up, "its token is used up"),
        (topic_tenant.is_some_and(|named| named != tenant), "its token is of another tenant"),
        (!is_name(&enrol.name), "its name is empty, too long, or has control characters"),
    ];
    if let Some((_, why)) = refusals.into_iter().find(|(holds, _)| *holds) {
        return Ok(Err(Denial(why)));
    }

    // If the name is taken, the gateway gets a suffix. Only a person can tell whether it replaces the other one.
    let (stem, address) = (clip(&enrol.name, MAX_NAME - 33), address(key));
    for name in [enrol.name.clone(), format!("{stem}~{}", &address[..6]), format!("{stem}~{address}")] {
        if !identities::add(store, token_id, [&name, &enrol.name], key, server_key_id).await? {
            continue;
        }
        let wanted = &enrol.name;
        if name == *wanted {
            tracing::info!("{name} has enrolled in the tenant {tenant}");
        } else {
            let help = format!("if it replaces the first one, run `fleet replace {wanted} {name}`");
            tracing::warn!("a second gateway claims the name {wanted}, and is enrolled as {name}; {help}");
        }
        let detail = format!("with token {token_id}, asking for the name {wanted}");
        audit(store, tenant, &name, "enrol", &detail).await?;
        return Ok(Ok(()));
    }
    Ok(Err(Denial("its name is taken")))
}
