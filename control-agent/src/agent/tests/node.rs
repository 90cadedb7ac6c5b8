//! An agent, and as much of a forwarder as the channel shows.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;
use xtr_model::channel::Command;
use xtr_model::config::Config;

use super::*;
use crate::agent::{Agent, Continuity};

pub struct Node {
    pub agent: Agent,
    pub config: Config,
    pub rlocs: Vec<IpAddr>,
    pub local: BTreeMap<Eid, Option<MacAddr>>,
    pub installed: BTreeMap<Eid, Mapping>,
    pub watched: BTreeSet<Eid>,
    pub away: BTreeSet<Eid>,
    pub avoided: BTreeSet<IpAddr>,
    pub commands: Vec<Command>,
    pub has_route: bool,
}

pub fn new_agent(index: usize, config: &Config, now: Instant, first_nonce: u64) -> Agent {
    let mut agent = Agent::new(config, now, Continuity { first_nonce, xtr_id: 1 + index as u128 });
    agent.random = StdRng::seed_from_u64(index as u64);
    agent
}

impl Node {
    pub fn new(index: usize, config: &Config, now: Instant) -> Self {
        Self {
            agent: new_agent(index, config, now, 1),
            config: config.clone(),
            rlocs: vec![rloc(index)],
            local: BTreeMap::new(),
            installed: BTreeMap::new(),
            watched: BTreeSet::new(),
            away: BTreeSet::new(),
            avoided: BTreeSet::new(),
            commands: Vec::new(),
            has_route: true,
        }
    }

    pub fn replay(&mut self, now: Instant) {
        self.agent.handle_disconnect();
        let events = [Event::Hello { version: 1 }, Event::Rlocs { rlocs: self.rlocs.clone() }]
            .into_iter()
            .chain(self.local.iter().map(|(&eid, &mac)| Event::EidUp { eid, mac }))
            .chain(self.installed.values().cloned().map(Event::Cached))
            .chain(self.avoided.iter().map(|&rloc| Event::LocatorDown { rloc }));
        events.for_each(|event| self.agent.handle_event(now, event));
    }

    pub fn obey(&mut self, now: Instant) {
        while let Some(command) = self.agent.poll_command() {
            match command.clone() {
                Command::Install(mapping) => {
                    self.watched.remove(&mapping.eid);
                    self.installed.insert(mapping.eid, mapping);
                }
                Command::Remove(eid) => drop(self.installed.remove(&eid)),
                Command::Watch(eid) => drop(self.watched.insert(eid)),
                Command::ClearAway(eid) => drop(self.away.remove(&eid)),
                Command::Away(gone) => self.let_go(now, gone),
                Command::LocatorDown { rloc } => assert!(self.avoided.insert(rloc)),
                Command::LocatorUp { rloc } => assert!(self.avoided.remove(&rloc)),
                Command::RestoreHost(_) | Command::Nonce { .. } | Command::SiteStatus { .. } => {}
                Command::InstallRouter { .. }
                | Command::Search(_)
                | Command::SubnetPeers { .. } => {}
                Command::SetGroup { .. } | Command::Unknown => panic!("the agent sent {command:?}"),
            }
            self.commands.push(command);
        }
    }

    fn let_go(&mut self, now: Instant, gone: Eid) {
        self.away.insert(gone);
        self.local.remove(&gone);
        let bound = |eid: &Eid, mac: &mut Option<MacAddr>| {
            mac.is_some_and(|mac| Eid::mac(eid.iid, mac) == gone)
        };
        for (binding, _) in self.local.extract_if(.., bound) {
            self.agent.handle_event(now, Event::EidDown(binding));
        }
    }
}
