//! Who has an address. No packet is simply believed: where a host wants what another has, that one
//! is asked first, on its port or through its node.
//!
//! | evidence of the rival | the owner |
//! |---|---|
//! | stronger, and a lease or a pin | loses at once |
//! | weaker | keeps it, until it has not answered for 3 s; a pinned one for ever |
//! | any other | keeps it if it answers within 20 ms |
//! | the owner's own MAC, at another place | loses at once, and gets it back if it still answers |
//!
//! `claims` opens a [`Contest`], `rounds` runs it, and `peers` speaks with other nodes.

mod claims;
mod contest;
mod peers;
mod rounds;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ahash::AHashMap;
use ipnet::IpNet;
use xtr_model::channel::Event;
use xtr_model::views::Place;
use xtr_model::{Eid, MacAddr, Rloc};

use self::contest::Contests;
pub use self::contest::{Contest, Key, Rival};
use super::hosts::{Hosts, OnSegment};
use super::place_on;
use crate::control::Actions;
use crate::pipeline::RateLimit;
use crate::tables::{PortId, Segment, TableId, TableWriter, Topology};

#[derive(Default)]
pub struct Ownership {
    contests: Contests,
    /// Those that wait for the mapping that says whom to ask.
    lookups: Vec<Key>,
    /// Stations that are refused because their MAC is live at another place.
    clones: AHashMap<(PortId, MacAddr), Key>,
    /// Remote bindings that were used, each due when its station's mapping should be here.
    rechecks: VecDeque<(Duration, OnSegment)>,
    /// The other nodes that have a segment's subnet.
    pub subnet_peers: BTreeMap<(TableId, IpNet), Vec<Rloc>>,
    pub rlocs: Vec<Rloc>,
    message_limit: RateLimit,
    complaint_limit: RateLimit,
}

/// The state machine, with all that it works on.
pub struct Arbiter<'a> {
    pub state: &'a mut Ownership,
    pub hosts: &'a mut Hosts,
    pub topology: &'a Topology,
    pub tables: &'a mut TableWriter,
    pub out: &'a mut Actions,
    pub now: Duration,
}

impl Ownership {
    pub fn deadline(&self) -> Option<Duration> {
        self.contests.deadline().into_iter().chain(self.rechecks.front().map(|&(due, _)| due)).min()
    }

    pub fn duplicates(&self) -> impl Iterator<Item = (Key, &Contest)> {
        self.contests.iter().filter(|(_, contest)| contest.is_reported)
    }

    /// What a new owner on the channel must hear.
    pub fn replay(&self, hosts: &Hosts) -> impl Iterator<Item = Event> {
        let refused = self.duplicates().filter(|&((_, rival), _)| rival != Rival::Elsewhere);
        refused.filter_map(|((at, _), _)| eid_of(hosts, at)).map(Event::Duplicate)
    }
}

/// The routed host's, or else the binding's.
fn eid_of(hosts: &Hosts, at: OnSegment) -> Option<Eid> {
    hosts.eids_of(at).last()
}

/// The owner's and the rival's.
pub fn places(topology: &Topology, rival: Rival, contest: &Contest) -> [Place; 2] {
    let far = || contest.far.clone();
    let owner = contest.owner.map_or_else(far, |it| place_on(topology, it.port, Some(it.mac)));
    match rival {
        Rival::Here(port, mac) => [owner, place_on(topology, port, Some(mac))],
        Rival::Elsewhere => [owner, far()],
    }
}

impl<'a> Arbiter<'a> {
    fn segment(&self, (segment, _): OnSegment) -> &'a Segment {
        self.topology.segment(segment).expect("a reload ends the contests of what it removes")
    }

    pub fn poll(&mut self) {
        for key in std::mem::take(&mut self.state.lookups) {
            self.follow_lookup(key);
        }
        for key in self.state.contests.take_due(self.now) {
            self.step(key);
        }
        while let Some((_, at)) = self.state.rechecks.pop_front_if(|(due, _)| *due <= self.now) {
            self.ask_to_recheck(at);
        }
    }

    /// Call when ports have lost their hosts, or are about to be removed.
    pub fn lose_ports(&mut self, is_lost: impl Fn(PortId) -> bool) {
        let touched = self.state.contests.iter().filter_map(|(key, contest)| {
            let has_lost_rival = matches!(key.1, Rival::Here(port, _) if is_lost(port));
            let has_lost_owner = contest.owner.is_some_and(|owner| is_lost(owner.port));
            (has_lost_rival || has_lost_owner)
                .then_some((key, has_lost_rival || contest.is_conceded()))
        });
        for (key, is_over) in Vec::from_iter(touched) {
            if is_over {
                self.end(key);
                continue;
            }
            // Its port may be about to go.
            self.state.contests.get_mut(key).into_iter().for_each(|it| it.owner = None);
            self.concede(key);
        }
    }

    /// Forgets who has been refused. One that is still there will be refused again.
    pub fn clear(&mut self, is_wanted: impl Fn(Key, &Contest) -> bool) -> usize {
        let wanted = self.state.contests.iter().filter(|&(key, contest)| is_wanted(key, contest));
        let wanted = Vec::from_iter(wanted.map(|(key, contest)| (key, contest.is_reported)));
        wanted.iter().for_each(|&(key, _)| self.end(key));
        wanted.iter().filter(|&&(_, is_reported)| is_reported).count()
    }

    /// Call while the tables still have the old topology.
    pub fn prepare_for(&mut self, new: &Topology) {
        let old = self.topology;
        let terms =
            |segment: &Segment| (segment.vrf, segment.switches, segment.gateways().to_vec());
        let stays = |port| new.port(port).is_some_and(|it| it.segment == old[port].segment);
        let is_same = |segment| old.segment(segment).map(terms) == new.segment(segment).map(terms);
        self.clear(|((segment, _), rival), contest| {
            !is_same(segment)
                || matches!(rival, Rival::Here(port, _) if !stays(port))
                || contest.owner.is_some_and(|owner| !stays(owner.port))
        });
        self.state.rechecks.clear();
    }
}
