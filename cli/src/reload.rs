//! `xtr reload`

use std::path::Path;

use anyhow::{Context, Result};
use xtr_model::channel::{Open, VERSION};
use xtr_model::config::Config;

use crate::node::RunningNode;
use crate::output::print;
use crate::query::{Refusal, if_running};

pub fn run(file: &Path) -> Result<()> {
    let whom =
        if reload(file)? { "the forwarder and the agent" } else { "the forwarder; no agent runs" };
    print(format_args!("Reloaded {whom}."))
}

/// For SIGHUP.
pub fn apply(file: &Path) -> Result<()> {
    reload(file).map(drop)
}

/// Returns whether an agent runs. The forwarder goes first, as it has more reasons to refuse.
fn reload(file: &Path) -> Result<bool> {
    let node = RunningNode::new(&Config::load(file).context("nothing was changed")?.run_dir);
    let request = Open::Reload { version: VERSION };
    node.forwarder.change(&request).map_err(|error| match error.is::<Refusal>() {
        true => error.context("the forwarder refused, and nothing was changed"),
        false => error,
    })?;
    let agent = if_running(node.agent.change(&request));
    Ok(agent.context("the forwarder has the new configuration, but the agent does not")?.is_some())
}
