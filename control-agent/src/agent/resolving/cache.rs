//! The mappings that we resolved, and the ways to find them.

use std::collections::BTreeSet;
use std::time::Instant;

use ipnet::IpNet;
use xtr_lisp::{PrefixIndex, Timed};
use xtr_model::{Eid, EidAddress, Flow, Locator, Mapping};

const MAX_MAPPINGS: usize = 1 << 21;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Age {
    Fresh,
    /// An earlier agent installed it, so its real expiry is unknown.
    Adopted,
    /// It is past its TTL and in use, and nobody answers for it.
    Stale,
}

pub struct Entry {
    /// With any hops that are yet to be looked up.
    pub mapping: Mapping,
    /// The answer's locators that end at this node. They matter if it is a hop that is looked up.
    pub ends_here: Vec<Locator>,
    /// Of a binding.
    pub is_router: bool,
    pub stored: Instant,
    pub expires: Instant,
    /// A host for which this was the answer; a refresh asks for it again.
    pub asked: Eid,
    pub age: Age,
    pub watched: bool,
    /// A packet used it while it was watched, and the refresh has had no answer.
    pub wanted: bool,
    /// The forwarder on the present connection has it.
    pub installed: bool,
}

pub struct Cache {
    pub entries: Timed<Eid, Entry>,
    /// Hosts are left out: they are found in `entries` at once.
    prefixes: PrefixIndex,
    /// In the order of their destinations.
    flows: BTreeSet<Eid>,
    flow_destinations: PrefixIndex,
}

impl Cache {
    pub fn new() -> Self {
        Self {
            entries: Timed::with_limit(MAX_MAPPINGS),
            prefixes: PrefixIndex::default(),
            flows: BTreeSet::new(),
            flow_destinations: PrefixIndex::default(),
        }
    }

    /// For a flow: the longest destination, then the longest source, and else a plain prefix.
    pub fn longest_match(&self, eid: Eid) -> Option<&Entry> {
        if let exact @ Some(_) = self.entries.get(&eid) {
            return exact;
        }
        let EidAddress::Flow(flow) = eid.address else {
            return self.entries.get(&self.prefixes.longest_match(eid)?);
        };
        let plain = Eid::prefix(eid.iid, flow.destination);
        let from_source = |destination: Eid| {
            let destination = destination.ip_prefix()?;
            std::iter::successors(Some(flow.source), IpNet::supernet).find_map(|source| {
                self.entries.get(&Eid::flow(eid.iid, Flow { source, destination }))
            })
        };
        let best = self.flow_destinations.covering(plain).filter_map(from_source).last();
        best.or_else(|| self.longest_match(plain).filter(|_| !eid.is_group()))
    }

    /// The entries that a change to `eid` bears on: its longest match, and then the prefixes and
    /// flows that lie inside it or lead to it.
    pub fn touched_by(&self, eid: Eid) -> impl Iterator<Item = &Entry> {
        let (plain, is_flow) = (eid.destination(), eid.halves().is_some());
        let around = self.flow_destinations.covering(plain).filter(move |&found| found != plain);
        let flows = (around.chain(self.flow_destinations.inside(plain)))
            .flat_map(|destination| self.flows_to(destination))
            .filter(move |flow| !is_flow || eid.covers(flow));
        let best = self.longest_match(eid);
        let others = (self.prefixes.inside(eid).chain(flows))
            .filter(move |&other| best.is_none_or(|best| best.mapping.eid != other));
        best.into_iter().chain(others.filter_map(|other| self.entries.get(&other)))
    }

    fn flows_to(&self, destination: Eid) -> impl Iterator<Item = Eid> {
        let flow_of = move |to: IpNet| {
            let first = Flow { destination: to, ..Flow::between(None, to.addr()) };
            self.flows.range(Eid::flow(destination.iid, first)..).copied()
        };
        (destination.ip_prefix().into_iter().flat_map(flow_of))
            .take_while(move |&flow| flow.destination() == destination)
    }

    /// The EID that has to go before `eid` can be inserted.
    pub fn in_the_way_of(&self, eid: Eid) -> Option<Eid> {
        let soonest = self.entries.next_deadline().filter(|_| !self.entries.has_room_for(&eid))?;
        self.entries.due(soonest)
    }

    pub fn insert(&mut self, deadline: Instant, entry: Entry) {
        let eid = entry.mapping.eid;
        if let Some((_, destination)) = eid.halves() {
            self.flows.insert(eid);
            self.flow_destinations.insert(destination);
        } else if !eid.is_host() {
            self.prefixes.insert(eid);
        }
        self.entries.insert(eid, deadline, entry);
    }

    pub fn remove(&mut self, eid: Eid) {
        self.entries.remove(&eid);
        self.prefixes.remove(eid);
        if let Some((_, destination)) = eid.halves()
            && self.flows.remove(&eid)
            && self.flows_to(destination).next().is_none()
        {
            self.flow_destinations.remove(destination);
        }
    }
}
