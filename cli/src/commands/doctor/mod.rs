//! `xtr doctor`: looks at the machine and the fabric from a node's point of view. It changes
//! nothing.

mod access;
mod fabric;
mod forwarding;
mod interfaces;
mod machine;
mod nics;
mod report;
mod system;

use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;

use anyhow::{Context, Result};
use xtr_dataplane::inspect::{self, Device, Interface};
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

const CHECKS: [(&str, Examine); 17] = [
    ("kernel", system::kernel),
    ("memlock", system::memlock),
    ("cpus", system::cpus),
    ("links", interfaces::links),
    ("driver", nics::driver_mode),
    ("queues", nics::queues),
    ("rss", nics::rss),
    ("offloads", nics::offloads),
    ("losses", nics::losses),
    ("mtu", interfaces::mtu),
    ("routes", fabric::routes),
    ("frames", fabric::frames),
    ("servers", fabric::servers),
    ("owners", forwarding::owners),
    ("fast-path", forwarding::fast_path),
    ("guards", access::guards),
    ("hosts", access::hosts),
];

pub fn run(options: &Doctor) -> Result<ExitCode> {
    let config = Config::load(&options.file.config)?;
    let node = RunningNode::new(&config.run_dir);
    let tenant = config.ports.iter().map(|port| &port.interface);
    let names: BTreeSet<_> = config.underlay.interfaces.iter().chain(tenant).cloned().collect();
    let mut stacks = BTreeMap::new();
    for name in &names {
        let is_underlay = config.underlay.interfaces.contains(name);
        let stack = inspect::interface(name, is_underlay, &config.workers);
        stacks.extend(
            stack.with_context(|| format!("cannot examine {name}"))?.map(|it| (name.clone(), it)),
        );
    }
    let patient = Patient {
        names,
        stacks,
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
    /// What is beneath each of those that exist.
    stacks: BTreeMap<String, Interface>,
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

    /// Each device that would get a program, once, with the first interface on it.
    fn devices(&self) -> impl Iterator<Item = (&str, &Device)> {
        let mut seen = BTreeSet::new();
        let all = self
            .stacks
            .iter()
            .flat_map(|(name, it)| it.devices.iter().map(move |it| (&**name, it)));
        all.filter(move |(_, device)| seen.insert(&device.name))
    }

    fn serves(&self, device: &Device, is_underlay: bool) -> bool {
        let stacks = self.stacks.iter().filter(|(name, _)| self.is_underlay(name) == is_underlay);
        stacks.flat_map(|(_, stack)| &stack.devices).any(|other| other.name == device.name)
    }

    /// The index and the name of the Linux VRF that the underlay is in.
    fn vrf(&self) -> Option<(u32, &str)> {
        let first =
            self.config.underlay.interfaces.iter().find_map(|name| self.stacks.get(name))?;
        first.vrf.as_ref().map(|(index, name)| (*index, name.as_str()))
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
