//! The locators that we may send to next, and the mappings that name each.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::ops::Bound;
use std::time::{Duration, Instant};

use ahash::{AHashMap, AHashSet};
use ipnet::IpNet;
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::channel::Command;
use xtr_model::{Eid, EidAddress, Hop, Iid, Locator, Mapping, Rloc};

use crate::agent::Agent;

const MAX_PEERS: usize = 65_536;
const PROBES_PER_SECOND: u32 = 20_000;
const PROBE_BURST: u32 = 256;

/// Why a locator matters to us. The order is that in which a peer's uses are walked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Resolved,
    /// A PETR, a hop on a static path, or another node of our own site: known to speak LISP.
    Configured,
    /// The end of a static mapping, which may be a plain VTEP that never answers a probe.
    Static,
}

pub type Use = (Origin, Eid);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Unknown,
    Up,
    Down,
}

pub struct Peer {
    /// The uses that allow probes.
    pub uses: BTreeSet<Use>,
    /// As a hop without the P bit.
    unprobed_uses: BTreeSet<Use>,
    last_named: Option<Use>,
    /// Its timer is off for want of a use that allows probes.
    pub is_parked: bool,
    pub verdict: Verdict,
    pub since: Instant,
    pub rtt: Option<Duration>,
    pub probes_sent: u64,
    pub probes_answered: u64,
    /// The latest probes that are unanswered, oldest first.
    pub outstanding: Vec<Probe>,
    /// Probes in a row that went unanswered, the one under way included.
    pub misses: u32,
    /// Its own site says that it is down.
    pub is_suspect: bool,
    /// Answers in a row while it is down.
    pub recoveries: u32,
    /// Its replies say that it echoes nonces.
    pub echoes: bool,
    /// When its mappings were last asked for again on its account, and the wait until the next time.
    pub doubted: Option<(Instant, Duration)>,
    /// Where the next such round goes on.
    pub last_doubted: Option<Eid>,
}

#[derive(Clone, Copy)]
pub struct Probe {
    pub nonce: u64,
    pub sent: Instant,
    pub about: Use,
}

pub struct Peers {
    /// Each is due when it is next probed.
    pub table: Timed<Rloc, Peer>,
    pub by_nonce: AHashMap<u64, Rloc>,
    /// What the forwarder has been told is down.
    pub avoided: AHashSet<Rloc>,
    /// The underlay has had no route to these since then.
    pub unrouted: AHashMap<Rloc, Instant>,
    /// Peers that lost their last use. One that is only being replaced has it back before they
    /// are swept.
    idle: Vec<Rloc>,
    pub pace: TokenBucket,
}

impl Peer {
    fn new(now: Instant) -> Self {
        Self {
            uses: BTreeSet::new(),
            unprobed_uses: BTreeSet::new(),
            last_named: None,
            is_parked: false,
            verdict: Verdict::Unknown,
            since: now,
            rtt: None,
            probes_sent: 0,
            probes_answered: 0,
            outstanding: Vec::new(),
            misses: 0,
            is_suspect: false,
            recoveries: 0,
            echoes: false,
            doubted: None,
            last_doubted: None,
        }
    }

    pub fn mappings(&self) -> usize {
        self.uses.len() + self.unprobed_uses.len()
    }

    pub fn named_by(&self) -> impl Iterator<Item = Eid> {
        self.uses.iter().chain(&self.unprobed_uses).map(|(_, eid)| *eid)
    }

    /// Whether its silence means that it is down.
    pub fn owes_answers(&self) -> bool {
        self.verdict != Verdict::Unknown
            || self.uses.first().is_some_and(|(origin, _)| *origin != Origin::Static)
    }

    /// Probes name its mappings in turn: some peers answer only for an EID that they still have.
    pub fn next_use(&mut self) -> Option<Use> {
        let after = self.last_named.map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.uses.range((after, Bound::Unbounded)).next().or(self.uses.first());
        self.last_named = next.copied();
        self.last_named
    }

    pub fn resolved(&self) -> impl Iterator<Item = Eid> {
        self.uses.iter().take_while(|(origin, _)| *origin == Origin::Resolved).map(|(_, eid)| *eid)
    }
}

impl Peers {
    pub fn new(now: Instant) -> Self {
        Self {
            table: Timed::with_limit(MAX_PEERS),
            by_nonce: AHashMap::new(),
            avoided: AHashSet::new(),
            unrouted: AHashMap::new(),
            idle: Vec::new(),
            pace: TokenBucket::per_second(now, PROBES_PER_SECOND, PROBE_BURST),
        }
    }

    pub fn note_avoided(&mut self, rloc: Rloc) {
        self.avoided.insert(rloc);
    }

    pub fn is_down(&self, rloc: Rloc) -> bool {
        self.unrouted.contains_key(&rloc)
            || self.table.get(&rloc).is_some_and(|peer| peer.verdict == Verdict::Down)
    }

    /// An EID that `rloc` is known to have, of the same instance and IP version as `like`.
    pub fn eid_behind(&self, rloc: Rloc, like: Eid) -> Option<Eid> {
        let EidAddress::Ip(prefix) = like.address else { return None };
        let all = Eid::prefix(like.iid, IpNet::new_assert(prefix.addr(), 0));
        let &(origin, eid) = self.table.get(&rloc)?.uses.range((Origin::Resolved, all)..).next()?;
        let is_ip = matches!(eid.address, EidAddress::Ip(_));
        (origin == Origin::Resolved && is_ip && all.covers(&eid)).then_some(eid)
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.table.next_deadline().map(|deadline| self.pace.ready_at(deadline))
    }

    fn add(&mut self, now: Instant, hop: Hop, named_by: Use) {
        let Hop { address, probe, .. } = hop;
        if !self.table.contains(&address) && self.table.has_room_for(&address) {
            self.table.insert(address, now, Peer::new(now));
        }
        let Some(peer) = self.table.get_mut(&address) else { return };
        let was_parked = peer.uses.is_empty() && std::mem::take(&mut peer.is_parked);
        if probe { &mut peer.uses } else { &mut peer.unprobed_uses }.insert(named_by);
        if was_parked {
            self.table.reschedule(&address, now);
        }
    }

    fn forget_uses(&mut self, goes: impl Fn(Origin) -> bool) {
        for peer in self.table.values_mut() {
            peer.uses.retain(|(origin, _)| !goes(*origin));
            peer.unprobed_uses.retain(|(origin, _)| !goes(*origin));
        }
        self.idle = self.table.keys();
    }

    fn remove(&mut self, rloc: Rloc, named_by: Use) {
        let Some(peer) = self.table.get_mut(&rloc) else { return };
        peer.uses.remove(&named_by);
        peer.unprobed_uses.remove(&named_by);
        if peer.mappings() == 0 {
            self.idle.push(rloc);
        }
    }
}

fn default_route(iid: Iid) -> Eid {
    Eid::prefix(iid, IpNet::new_assert(Ipv4Addr::UNSPECIFIED.into(), 0))
}

/// Where this node may send the traffic of a mapping.
fn next_hops<'a>(mapping: &'a Mapping, own: &'a [Rloc]) -> impl Iterator<Item = Hop> + 'a {
    // A list's members get their copies whatever their state; only a path offers a choice.
    let has_choice = |locator: &&Locator| {
        !mapping.eid.is_replication_list() || mapping.eid.is_group() && !locator.path.is_empty()
    };
    // The locators of a negative mapping are the PETRs, which are tracked by themselves.
    (mapping.locators.iter().filter(|_| mapping.action.is_none()))
        .filter(has_choice)
        .flat_map(|locator| locator.hops_after(own))
        .filter(|hop| !hop.lookup && !hop.address.is_multicast())
}

impl Agent {
    pub(crate) fn track(&mut self, now: Instant, eid: Eid) {
        let Some(mapping) = self.paths.forwarded(eid, self.cache.entries.get(&eid)) else { return };
        for hop in next_hops(mapping, &self.rlocs) {
            self.peers.add(now, hop, (Origin::Resolved, eid));
        }
    }

    pub(crate) fn untrack(&mut self, eid: Eid) {
        let Some(mapping) = self.paths.forwarded(eid, self.cache.entries.get(&eid)) else { return };
        for hop in next_hops(mapping, &self.rlocs) {
            self.peers.remove(hop.address, (Origin::Resolved, eid));
        }
    }

    /// For new RLOCs, which change our place in each path. A peer that stays keeps its state.
    pub(crate) fn track_resolved(&mut self, now: Instant) {
        self.peers.forget_uses(|origin| origin == Origin::Resolved);
        for eid in self.cache.entries.keys().into_iter().chain(self.paths.statics()) {
            self.track(now, eid);
        }
    }

    pub(crate) fn track_configured(&mut self, now: Instant) {
        self.peers.forget_uses(|origin| origin != Origin::Resolved);
        for fixed in self.settings.statics.values() {
            for hop in next_hops(fixed, &self.rlocs) {
                let is_end = fixed.locators.iter().any(|locator| locator.address == hop.address);
                let origin = if is_end { Origin::Static } else { Origin::Configured };
                self.peers.add(now, hop, (origin, fixed.eid));
            }
        }
        for (&iid, vrf) in &self.settings.vrfs {
            let reports = self.settings.hints_in(iid).status_bits;
            let site = vrf.locators.iter().filter(|_| reports).map(|locator| locator.address);
            for rloc in site.chain(vrf.petr.iter().copied()).filter(|it| !self.rlocs.contains(it)) {
                self.peers.add(now, Hop::new(rloc), (Origin::Configured, default_route(iid)));
            }
        }
    }

    pub(super) fn sweep_peers(&mut self) {
        let Peers { table, idle, by_nonce, avoided, .. } = &mut self.peers;
        for rloc in idle.drain(..) {
            if table.get(&rloc).is_some_and(|peer| peer.mappings() == 0)
                && let Some(peer) = table.remove(&rloc)
            {
                for probe in peer.outstanding {
                    by_nonce.remove(&probe.nonce);
                }
                if avoided.remove(&rloc) {
                    self.out.command(Command::LocatorUp { rloc });
                }
            }
        }
    }
}
