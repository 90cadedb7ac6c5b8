//! `xtr reload`

use std::path::Path;

use anyhow::Result;

use crate::node::reload;
use crate::output::print;

pub fn run(file: &Path) -> Result<()> {
    let whom =
        if reload(file)? { "the forwarder and the agent" } else { "the forwarder; no agent runs" };
    print(format_args!("Reloaded {whom}."))
}
