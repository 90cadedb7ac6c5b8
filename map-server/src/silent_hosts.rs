//! Finds hosts that have never spoken. No RFC gives a way, so this is xtr's own, in standard messages.
//!
//! A node says that it has a subnet by asking for it on a port of its own, and is told who else has.
//! A lookup of an unregistered host there is passed on to them all, and waits a moment.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use xtr_lisp::{
    MAX_REPLICAS, PrefixIndex, Route, Timed, TokenBucket, TokenBuckets, decode_eid, encode_eid,
    rloc_locator,
};
use xtr_model::Eid;
use xtr_wire::control::{Address, MacAfi, MapReply, MapRequest, Message, Record};

use crate::limiter::Allowance;
use crate::mappings::answers::Answer;
use crate::server::{Server, TIMER_BATCH};

/// Pairs of a subnet and a node.
const MAX_ATTENDANCES: usize = 1 << 18;
/// A node says so again twice a minute.
const LIFETIME: Duration = Duration::from_secs(100);
/// For an ARP, its answer and a registration.
const SEARCH_TIME: Duration = Duration::from_millis(150);
const MAX_SEARCHES: usize = 4096;
const MAX_ASKERS_OF_ONE: usize = 16;
/// For each source of packets. Its node gets eight times that, so a sweep leaves most for the others.
const SEARCHES_PER_SECOND: u32 = 100;
const BURST: u32 = 256;
const MAX_SOURCES: usize = 65_536;

#[derive(PartialEq, Eq)]
pub enum Search {
    Needless,
    Begun,
    /// The asker has caused too many.
    Refused,
}

pub struct SilentHosts {
    pub subnets: PrefixIndex,
    /// Each node with the way to it, and the nonce that it expects.
    nodes: BTreeMap<Eid, BTreeMap<IpAddr, (Route, u64)>>,
    attendances: Timed<(Eid, IpAddr)>,
    /// The requests that wait for a host, each as it came.
    searches: Timed<Eid, Vec<(Route, Vec<u8>)>>,
    by_source: TokenBuckets<(IpAddr, Option<Eid>)>,
    by_node: TokenBuckets<IpAddr>,
}

impl SilentHosts {
    pub fn new(now: Instant) -> Self {
        let bucket =
            |times| TokenBucket::per_second(now, times * SEARCHES_PER_SECOND, times * BURST);
        Self {
            subnets: PrefixIndex::default(),
            nodes: BTreeMap::new(),
            attendances: Timed::with_limit(MAX_ATTENDANCES),
            searches: Timed::with_limit(MAX_SEARCHES),
            by_source: TokenBuckets::new(bucket(1), MAX_SOURCES),
            by_node: TokenBuckets::new(bucket(8), MAX_SOURCES),
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.searches.next_deadline().into_iter().chain(self.attendances.next_deadline()).min()
    }

    pub fn note_registration(&mut self, now: Instant, eid: Eid) {
        self.searches.reschedule(&eid, now);
    }

    /// Has a request answered when its search is over. False if there is no room for it.
    pub fn wait(&mut self, host: Eid, arrived: Route, bytes: &[u8]) -> bool {
        let waiting = self.searches.get_mut(&host).filter(|it| it.len() < MAX_ASKERS_OF_ONE);
        waiting.map(|waiting| waiting.push((arrived, bytes.to_vec()))).is_some()
    }
}

impl Server {
    /// Takes a datagram that has come to [`xtr_lisp::SUBNET_PORT`].
    pub fn handle_subnet_query(&mut self, now: Instant, back: Route, bytes: &[u8]) {
        self.advance(now);
        let Ok(Message::Request(MapRequest { eids, nonce, .. })) = Message::parse(bytes) else {
            return self.count("ignored-malformed");
        };
        let subnet = eids
            .first()
            .and_then(decode_eid)
            .filter(|it| !it.is_host() && it.ip_prefix().is_some());
        // Where nobody may register a host, none can be found.
        let Some(subnet) =
            subnet.filter(|it| self.sites.allowed_to_register(it.first_host()).next().is_some())
        else {
            return self.count("subnets-refused");
        };
        if !self.limiter.take(now, Allowance::Own, back.peer.ip()) {
            return self.count("dropped-rate-limit");
        }
        let (silent, node) = (&mut self.silent, back.peer.ip());
        let is_full = silent
            .nodes
            .get(&subnet)
            .is_some_and(|it| it.len() >= MAX_REPLICAS && !it.contains_key(&node));
        if is_full || !silent.attendances.has_room_for(&(subnet, node)) {
            return self.count("subnets-refused");
        }
        silent.attendances.insert((subnet, node), now + LIFETIME, ());
        silent.subnets.insert(subnet);
        let is_new = silent.nodes.entry(subnet).or_default().insert(node, (back, nonce)).is_none();
        self.tell_nodes(now, subnet, Some(node).filter(|_| !is_new));
    }

    /// Tells one node who has the subnet; or, since that has changed, all.
    fn tell_nodes(&mut self, now: Instant, subnet: Eid, only: Option<IpAddr>) {
        if only.is_none() {
            self.watchers
                .around(subnet)
                .into_iter()
                .for_each(|it| self.watchers.mark_for_review(it));
        }
        let nodes = self.silent.nodes.get(&subnet).cloned().unwrap_or_default();
        // With its TTL of 0, nobody takes it for a mapping.
        let locators = nodes.keys().copied().map(rloc_locator).collect();
        let record =
            Record { eid: encode_eid(subnet, MacAfi::default()), locators, ..Record::default() };
        for (node, (route, nonce)) in
            nodes.into_iter().filter(|(node, _)| only.is_none_or(|only| only == *node))
        {
            if only.is_some() || self.limiter.take(now, Allowance::ThirdParty, node) {
                let reply =
                    MapReply { nonce, records: vec![record.clone()], ..MapReply::default() };
                self.send("subnet-replies", route, Message::Reply(reply).to_bytes());
            }
        }
    }

    /// Whether a registered subnet is on several nodes, which all register its hosts too. The subnet
    /// then says nothing of where a host is.
    pub(crate) fn is_shared(&self, subnet: Eid) -> bool {
        let nodes = self.silent.nodes.get(&subnet).filter(|nodes| nodes.len() > 1);
        nodes.is_some_and(|nodes| {
            self.registry
                .registrants(subnet)
                .iter()
                .all(|it| nodes.contains_key(&it.contact.address()))
        })
    }

    /// `source` is the host whose packet has made `itr` ask.
    pub(crate) fn search(
        &mut self,
        now: Instant,
        (host, answer): (Eid, &Answer),
        itr: IpAddr,
        source: Option<Eid>,
    ) -> Search {
        let silent = &mut self.silent;
        // A node that asks in a host's own name only wants to know who else has its address.
        let subnet =
            silent.subnets.longest_match(host).filter(|_| host.is_host() && source != Some(host));
        let subnet = subnet.filter(|subnet| answer.registered.is_none_or(|it| !subnet.covers(&it)));
        let nodes = subnet.and_then(|subnet| silent.nodes.get(&subnet)).into_iter().flatten();
        let others =
            Vec::from_iter(nodes.filter(|(node, _)| **node != itr).map(|(_, &(route, _))| route));
        if others.is_empty() {
            return Search::Needless;
        } else if silent.searches.contains(&host) {
            return Search::Begun;
        }
        if !(silent.searches.has_room_for(&host)
            && silent.by_source.take(now, (itr, source))
            && silent.by_node.take(now, itr))
        {
            self.count("searches-refused");
            return Search::Refused;
        }
        silent.searches.insert(host, now + SEARCH_TIME, Vec::new());
        for route in others {
            let request = MapRequest {
                dont_reply: true,
                nonce: rand::random(),
                itr_rlocs: vec![Address::Ip(route.local)],
                eids: vec![encode_eid(host, MacAfi::default())],
                ..MapRequest::default()
            };
            if self.limiter.take(now, Allowance::ThirdParty, route.peer.ip()) {
                self.send("searches", route, Message::Request(request).to_bytes());
            }
        }
        Search::Begun
    }

    pub(crate) fn end_searches(&mut self, now: Instant) {
        for _ in 0..TIMER_BATCH {
            let Some((_, requests)) = self.silent.searches.pop_due(now) else { break };
            for (arrived, bytes) in requests {
                if let Ok(Message::Encapsulated(ecm)) = Message::parse(&bytes) {
                    self.handle_request(now, arrived, (&ecm, &bytes), true);
                }
            }
        }
        for _ in 0..TIMER_BATCH {
            let Some(((subnet, node), ())) = self.silent.attendances.pop_due(now) else { break };
            let nodes = self.silent.nodes.entry(subnet).or_default();
            nodes.remove(&node);
            if nodes.is_empty() {
                self.silent.nodes.remove(&subnet);
                self.silent.subnets.remove(subnet);
            }
            self.tell_nodes(now, subnet, None);
        }
    }
}
