//! The MQTT topics of gateway frames.
//!
//! ```
//! use gapless_proto::topic::Topics;
//!
//! let topics = Topics::new(Some("plants/gapless"));
//! let key = [7; 32];
//! let up = topics.up("acme", &key);
//! assert_eq!(up, "plants/gapless/acme/up/11/4bb06f8e4e3a7715d201d573d0aa4237");
//! assert_eq!(topics.tenant_of_up(&up, &key), Some("acme"));
//! assert_eq!(topics.tenant_of_up(&up, &[8; 32]), None);
//! assert_eq!(topics.down("acme", &key), "plants/gapless/acme/down/4bb06f8e4e3a7715d201d573d0aa4237");
//! assert_eq!(topics.shard_filter(11), "plants/gapless/+/up/11/+");
//! ```

use crate::layout::{hash, hex};
use crate::seal::PublicKey;

/// Ingesters behind one broker divide these among them.
pub const SHARDS: u8 = 16;

#[derive(Clone, Debug)]
pub struct Topics {
    prefix: String,
}

/// What a gateway is called in topics, and its MQTT client id.
pub fn address(gateway: &PublicKey) -> String {
    hex(&hash(gateway))
}

/// A tenant's name is one level of a topic, so it has only letters, digits, `-`, `_` and `.`.
pub fn is_tenant(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c))
}

pub fn is_prefix(prefix: &str) -> bool {
    crate::limits::is_name(prefix) && !prefix.contains(['+', '#']) && !prefix.starts_with('$')
}

impl Topics {
    pub fn new(prefix: Option<&str>) -> Self {
        let prefix = prefix.map(|prefix| prefix.trim_matches('/')).filter(|prefix| !prefix.is_empty());
        Self { prefix: prefix.unwrap_or("gapless").into() }
    }

    pub fn up(&self, tenant: &str, gateway: &PublicKey) -> String {
        format!("{}/{tenant}/up/{}/{}", self.prefix, hash(gateway)[0] % SHARDS, address(gateway))
    }

    pub fn down(&self, tenant: &str, gateway: &PublicKey) -> String {
        format!("{}/{tenant}/down/{}", self.prefix, address(gateway))
    }

    pub fn shard_filter(&self, shard: u8) -> String {
        format!("{}/+/up/{shard}/+", self.prefix)
    }

    /// The tenant that `topic` names, if it is a topic that this gateway sends on.
    pub fn tenant_of_up<'a>(&self, topic: &'a str, gateway: &PublicKey) -> Option<&'a str> {
        let (tenant, _) = topic.strip_prefix(&self.prefix)?.strip_prefix('/')?.split_once('/')?;
        (is_tenant(tenant) && topic == self.up(tenant, gateway)).then_some(tenant)
    }

    /// Whether `filter` is one gateway's topic for replies, and no more.
    pub fn is_down(&self, filter: &str) -> bool {
        let levels = filter.strip_prefix(&self.prefix).map(|rest| rest.split('/').collect::<Vec<_>>());
        matches!(levels.as_deref(), Some(["", tenant, "down", address])
            if is_tenant(tenant) && address.len() == 32 && address.bytes().all(|b| b.is_ascii_hexdigit()))
    }
}
