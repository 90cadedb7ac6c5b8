//! The rows behind `xtr show`. Their field names are the JSON that users script against.

mod access;
mod agent;
mod forwarder;

use serde::{Deserialize, Serialize};

pub use access::*;
pub use agent::*;
pub use forwarder::*;

use crate::channel::Hello;
use crate::{Mapping, TunnelMapping};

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
    /// From an owner on the channel.
    Resolved,
}

impl MappingSource {
    /// The owner of such a mapping, where a row names none.
    pub fn default_owner(self) -> &'static str {
        match self {
            Self::Static => "static",
            Self::Learned => "learned",
            Self::Resolved => Hello::LISP,
        }
    }
}

/// One owner's mapping for an EID. It has the fields of a [`MapCacheRow`], and can be read from one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CandidateRow {
    #[serde(flatten)]
    pub mapping: TunnelMapping,
    pub source: MappingSource,
    pub expires_in: Option<u64>,
    #[serde(default)]
    pub age: Option<u64>,
    #[serde(default)]
    pub stale: bool,
    /// The agent's rows have none.
    #[serde(default)]
    pub owner: String,
    #[serde(default)]
    pub distance: Option<u32>,
    /// Whether it is the one that packets use.
    #[serde(default = "is_best_unless_told")]
    pub best: bool,
    /// Why it won or lost; absent where it has no rival.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub why: Option<String>,
}

fn is_best_unless_told() -> bool {
    true
}

impl CandidateRow {
    /// One that has no rival.
    pub fn new(mapping: TunnelMapping, source: MappingSource, owner: &str, distance: u32) -> Self {
        Self {
            mapping,
            source,
            expires_in: None,
            age: None,
            stale: false,
            owner: owner.to_owned(),
            distance: Some(distance),
            best: true,
            why: None,
        }
    }
}
