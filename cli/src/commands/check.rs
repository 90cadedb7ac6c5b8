//! `xtr check`

use std::path::Path;

use anyhow::Result;
use xtr_model::config::AnyConfig;

use crate::output::{count, print, printable};

pub fn run(path: &Path) -> Result<()> {
    let summary = match AnyConfig::load(path)? {
        AnyConfig::Node(node) => format!(
            "a node with {}, {}, {}, {} and {}",
            count(node.vrfs.len(), "VRF"),
            count(node.segments.len(), "segment"),
            count(node.ports.len(), "port"),
            count(node.statics.len(), "static mapping"),
            count(node.policy.rules.len(), "policy rule"),
        ),
        AnyConfig::MapServer(server) => {
            format!("a Map-Server with {}", count(server.sites.len(), "site"))
        }
    };
    print(format_args!("{} is valid: {summary}", printable(&path.to_string_lossy())))
}
