//! A layout names the columns of a scan. It is known by the hash of its bytes as sent.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::value::{Scaling, ValueType};

pub type Labels = BTreeMap<String, String>;

/// One tag, as far as its stored values depend on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub tag: String,
    /// Canonical, such as `holding:100` or `DB10.DBD4`.
    pub address: String,
    /// The type of the raw values as they travel.
    pub kind: ValueType,
    pub scale: f64,
    pub offset: f64,
    /// Empty for none.
    pub unit: String,
    /// Whether some readings are left out on purpose (`report` is not `all`).
    pub thinned: bool,
}

impl Column {
    pub fn scaling(&self) -> Scaling {
        Scaling::new(self.kind, self.scale, self.offset)
    }
}
