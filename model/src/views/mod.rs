//! The rows behind `xtr show`. Their field names are the JSON that users script against.

mod agent;
mod forwarder;

use serde::{Deserialize, Serialize};

pub use agent::*;
pub use forwarder::*;

use crate::Mapping;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapCacheRow {
    #[serde(flatten)]
    pub mapping: Mapping,
    pub source: MappingSource,
    /// Seconds left; only the agent knows it.
    pub expires_in: Option<u64>,
    /// Seconds since the mapping system gave it; only the agent knows it.
    #[serde(default)]
    pub age: Option<u64>,
    /// It has expired, and is kept because the mapping system does not answer.
    #[serde(default)]
    pub stale: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MappingSource {
    Static,
    /// From tunnel traffic, on a segment with `learn`.
    Learned,
    Resolved,
}
