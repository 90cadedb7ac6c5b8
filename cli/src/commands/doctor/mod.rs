//! `xtr doctor`: looks at the machine and the fabric from a node's point of view. It only reads.

mod fabric;
mod interfaces;
mod machine;
mod report;
mod system;

use std::collections::BTreeSet;
use std::process::ExitCode;

use anyhow::{Context, Result};
use xtr_model::Rloc;
use xtr_model::channel::View;
use xtr_model::config::Config;
use xtr_model::views::ForwarderStatus;

use crate::args::Doctor;
use crate::node::{RunningNode, if_running};
use crate::output::{print, print_json};
use machine::Link;
use report::{Check, Level, Report};

type Examine = fn(&Patient, Check);

const CHECKS: [(&str, Examine); 11] = [
    ("kernel", system::kernel),
    ("memlock", system::memlock),
    ("cpus", system::cpus),
    ("links", interfaces::links),
    ("driver", interfaces::driver_mode),
    ("queues", interfaces::queues),
    ("rss", interfaces::rss),
    ("offloads", interfaces::offloads),
    ("mtu", interfaces::mtu),
    ("routes", fabric::routes),
    ("servers", fabric::servers),
];

pub fn run(options: &Doctor) -> Result<ExitCode> {
    let config = Config::load(&options.file.config)?;
    let node = RunningNode::new(&config.run_dir);
    let tenant = config.ports.iter().map(|port| &port.interface);
    let patient = Patient {
        names: config.underlay.interfaces.iter().chain(tenant).cloned().collect(),
        links: machine::links().context("cannot list the interfaces; install iproute2")?,
        status: if_running(node.forwarder.row(View::Status))?,
        file: machine::quoted(&options.file.config.to_string_lossy()),
        node,
        config,
    };
    let mut report = Report::default();
    for (name, examine) in CHECKS {
        examine(&patient, report.check(name));
    }
    if options.json { print_json(&report) } else { print(report.text()) }?;
    Ok(if report.count(Level::Fault) == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// What every check may want to know.
struct Patient {
    config: Config,
    /// The configuration's path, as a word of a shell command.
    file: String,
    /// The interfaces that the configuration names.
    names: BTreeSet<String>,
    /// All that the machine has.
    links: Vec<Link>,
    node: RunningNode,
    /// Absent unless the node runs.
    status: Option<ForwarderStatus>,
}

impl Patient {
    fn link(&self, name: &str) -> Option<&Link> {
        self.links.iter().find(|link| link.name == name)
    }

    /// Those of the node's interfaces that exist.
    fn interfaces(&self) -> impl Iterator<Item = &Link> {
        self.names.iter().filter_map(|name| self.link(name))
    }

    fn is_underlay(&self, name: &str) -> bool {
        self.config.underlay.interfaces.iter().any(|underlay| underlay == name)
    }

    fn underlay(&self) -> impl Iterator<Item = &Link> {
        self.interfaces().filter(|link| self.is_underlay(&link.name))
    }

    fn rlocs(&self) -> Vec<Rloc> {
        match self.config.underlay.rlocs.as_slice() {
            [] => self.underlay().flat_map(Link::global_addresses).collect(),
            listed => listed.to_vec(),
        }
    }

    /// The fix for what only the owner can decide.
    fn edit(&self, advice: &str) -> String {
        format!("editor {}   # {advice}", self.file)
    }
}
