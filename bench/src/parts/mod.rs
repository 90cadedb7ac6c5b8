//! The parts of the benchmark. Each is one function from the settings to rows and targets.

mod agent;
pub mod cost;
mod load;
mod mappings;
mod tcp;

use anyhow::Result;

use crate::contenders::{Contender, Rig};
use crate::report::Outcome;
use crate::settings::Settings;
use crate::traffic::Tester;

pub type Part = fn(&Settings) -> Result<Outcome>;

/// By the names that `--only` takes, in the order in which they run.
pub const ALL: &[(&str, Part)] = &[
    ("cost", cost::run),
    ("load", load::run),
    ("tcp", tcp::run),
    ("pipeline", crate::pipeline::run),
    ("agent", agent::run),
    ("mappings", mappings::run),
];

/// A bare cable and then each chosen contender, with a tester on each.
fn tested_rigs(settings: &Settings) -> Result<Vec<(Tester, Rig)>> {
    let contenders = [Contender::Cable].into_iter().chain(settings.contenders.iter().copied());
    let rigs = contenders.map(|contender| Rig::new(contender, settings));
    rigs.map(|rig| rig.and_then(|rig| Ok((rig.tester()?, rig)))).collect()
}
