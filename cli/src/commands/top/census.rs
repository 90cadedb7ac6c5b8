//! Counts each instance's mappings and hosts.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::Deserialize;
use xtr_model::Iid;
use xtr_model::channel::{Filter, View};

use crate::node::RunningNode;

pub type Census = BTreeMap<Iid, Population>;

#[derive(Default)]
pub struct Population {
    pub mappings: u64,
    pub hosts: u64,
}

/// The one field of a row that matters here. A next hop has none.
#[derive(Deserialize)]
struct Member {
    iid: Option<Iid>,
}

pub fn take(node: &RunningNode) -> Result<Census> {
    let mut census = Census::new();
    for view in [View::MapCache, View::Neighbors] {
        for member in node.forwarder.stream::<Member>(view, Filter::default())? {
            let Some(iid) = member?.iid else { continue };
            let Population { mappings, hosts } = census.entry(iid).or_default();
            *if view == View::MapCache { mappings } else { hosts } += 1;
        }
    }
    Ok(census)
}
