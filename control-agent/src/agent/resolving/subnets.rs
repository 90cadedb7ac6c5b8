//! Tells the resolvers which subnets are here, and hears who else has them. xtr's Map-Server then
//! has us look for silent hosts. No other listens on that port.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use rand::RngExt;
use xtr_lisp::{
    MAX_REPLICAS, Route, SUBNET_PORT, Timed, decode_eid, encode_eid, rlocs_in, source_for,
};
use xtr_model::channel::Command;
use xtr_model::{Eid, Rloc};
use xtr_wire::control::{Address, MapReply, MapRequest, Message};

use crate::agent::counters::Counter;
use crate::agent::{Agent, Link};

const POLL_INTERVAL: Duration = Duration::from_secs(30);
/// The first polls come sooner, since a server may start after its nodes.
const FIRST_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Between the first polls of two subnets.
const SPACING: Duration = Duration::from_millis(2);
const MAX_SUBNETS: usize = 1 << 17;

struct Subnet {
    nonce: u64,
    /// The wait after the next poll.
    interval: Duration,
    /// The other nodes, by the resolver that names them.
    peers: BTreeMap<IpAddr, Vec<Rloc>>,
}

impl Subnet {
    fn all_peers(&self) -> Vec<Rloc> {
        let mut all = Vec::from_iter(self.peers.values().flatten().copied());
        all.sort_unstable();
        all.dedup();
        all.truncate(MAX_REPLICAS);
        all
    }
}

pub struct Subnets {
    /// Each due when it is next asked for.
    polled: Timed<Eid, Subnet>,
    by_nonce: AHashMap<u64, Eid>,
}

impl Subnets {
    pub fn new() -> Self {
        Self { polled: Timed::with_limit(MAX_SUBNETS), by_nonce: AHashMap::new() }
    }

    /// Whether another node has this subnet too.
    pub fn is_shared(&self, subnet: Eid) -> bool {
        self.polled.get(&subnet).is_some_and(|it| it.peers.values().any(|peers| !peers.is_empty()))
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.polled.next_deadline()
    }
}

impl Agent {
    /// Call when the forwarder, the file or the RLOCs are new.
    pub(crate) fn follow_subnets(&mut self, now: Instant) {
        let mut old = std::mem::replace(&mut self.subnets, Subnets::new());
        let wanted = self
            .settings
            .served_subnets
            .iter()
            .filter(|&&eid| self.link == Link::Synced && self.resolvers.serve(eid));
        for (number, &eid) in (0..).zip(wanted) {
            let mut subnet = old.polled.remove(&eid).unwrap_or_else(|| Subnet {
                nonce: self.random.random(),
                interval: Duration::ZERO,
                peers: BTreeMap::new(),
            });
            subnet.interval = FIRST_POLL_INTERVAL;
            subnet.peers.retain(|&resolver, _| self.resolvers.get(resolver).is_some());
            if !subnet.peers.is_empty() {
                self.out.command(Command::SubnetPeers { eid, rlocs: subnet.all_peers() });
            }
            self.subnets.by_nonce.insert(subnet.nonce, eid);
            self.subnets.polled.insert(eid, now + SPACING * number, subnet);
        }
    }

    pub(crate) fn poll_subnets(&mut self, now: Instant) {
        while let Some((eid, subnet)) = self.subnets.polled.pop_due(now) {
            for resolver in Vec::from_iter(self.resolvers.serving(eid)) {
                let Some(local) = source_for(&self.rlocs, resolver) else { continue };
                let request = MapRequest {
                    nonce: subnet.nonce,
                    itr_rlocs: vec![Address::Ip(local)],
                    eids: vec![encode_eid(eid, self.settings.mac_afi)],
                    ..MapRequest::default()
                };
                let route = Route { local, peer: SocketAddr::new(resolver, SUBNET_PORT) };
                self.out.send(
                    Counter::SubnetQueriesSent,
                    route,
                    Message::Request(request).to_bytes(),
                );
            }
            let (next, interval) = (now + subnet.interval, POLL_INTERVAL.min(2 * subnet.interval));
            self.subnets.polled.insert(eid, next, Subnet { interval, ..subnet });
        }
    }

    /// False if it is no answer to a poll.
    pub(crate) fn handle_subnet_reply(&mut self, from: IpAddr, reply: &MapReply) -> bool {
        let Some(&eid) = self.subnets.by_nonce.get(&reply.nonce) else { return false };
        let mut peers =
            reply.records.first().map(|list| rlocs_in(&list.locators)).unwrap_or_default();
        peers.retain(|peer| !self.rlocs.contains(peer));
        if let Some(subnet) =
            self.subnets.polled.get_mut(&eid).filter(|_| self.resolvers.get(from).is_some())
            && subnet.peers.insert(from, peers.clone()) != Some(peers)
        {
            self.out.command(Command::SubnetPeers { eid, rlocs: subnet.all_peers() });
        }
        true
    }

    /// A resolver has been asked for a host that nobody has registered.
    pub(crate) fn handle_search(&mut self, request: &MapRequest) {
        self.out.count(Counter::SearchesReceived);
        match request.eids.first().and_then(decode_eid).filter(|eid| eid.is_host()) {
            // The server has forgotten it.
            Some(host) if self.database.is_here(host) => self.register(host),
            Some(host) if self.settings.vrfs.contains_key(&host.iid) => {
                self.out.command(Command::Search(host))
            }
            _ => {}
        }
    }
}
