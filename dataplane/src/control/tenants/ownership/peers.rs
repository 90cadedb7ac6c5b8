//! Contests between two nodes. A node that does not answer, as any but xtr, is taken to consent.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use xtr_model::channel::Event;
use xtr_model::views::Place;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::peer::{Evidence, Kind, Message};
use xtr_wire::tunnel::{Format, GroupTag, Payload, TunnelHeader};

use super::claims::take_turns;
use super::contest::{Claim, Contest, FIRST_WAIT, GRACE, Rival, Stage};
use super::{Arbiter, Key};
use crate::control::frames;
use crate::control::tenants::hosts::{Holder, Lease, OnSegment};
use crate::pipeline::Sign;
use crate::tables::{Address, PortId, Segment, TableId};

const MESSAGES_PER_SECOND: u32 = 10_000;
const MAX_PEERS: usize = 255;
/// Asking so many is quicker than a lookup.
const FEW_PEERS: usize = 16;
const MAX_LOOKUPS: usize = 256;
const MAX_RECHECKS: usize = 1024;
const RECHECK_DELAY: Duration = Duration::from_millis(300);
/// A node that does not heed a defence would take the address back at once, again and again.
const QUICK_DEFENCES: u8 = 3;

fn place_of(from: Rloc, message: &Message) -> Place {
    let (interface, vlan) = (Some(message.port.interface()), message.port.vlan());
    Place { mac: Some(message.mac), interface, vlan, local: false, rloc: Some(from) }
}

impl<'a> Arbiter<'a> {
    fn send(&mut self, segment: &Segment, peers: &[Rloc], message: Message) {
        let instance =
            self.topology.instance(segment.id).or_else(|| self.topology.instance(segment.vrf?));
        let Some(instance) = instance else { return };
        let header = TunnelHeader {
            vni: instance.vni.get(),
            payload: Payload::Ethernet,
            tag: GroupTag::default(),
            dont_learn: false,
        };
        let payload = [&header.emit(Format::Vxlan)[..], &message.frame(segment.own_mac)].concat();
        let is_allowed =
            |_: &&Rloc| self.state.message_limit.allows_burst(MESSAGES_PER_SECOND, GRACE, self.now);
        self.out
            .datagrams
            .extend(peers.iter().take_while(is_allowed).map(|&peer| (peer, payload.clone())));
    }

    fn of_holder(&self, kind: Kind, address: IpAddr, holder: Holder) -> Message {
        Message {
            evidence: holder.evidence,
            milliseconds: self.now.saturating_sub(holder.since).as_millis() as u64,
            port: self.topology.port_name(holder.port),
            ..Message::new(kind, address, holder.mac)
        }
    }

    /// It carries any lease, which a host that has moved needs at its new node.
    fn release(&self, at: OnSegment) -> Message {
        let Lease { mac, until } =
            self.hosts.leases.get(at).unwrap_or(Lease { mac: MacAddr::ZERO, until: self.now });
        let milliseconds = until.saturating_sub(self.now).as_millis() as u64;
        Message { milliseconds, ..Message::new(Kind::Release, at.1, mac) }
    }

    pub(super) fn tell_peers(&mut self, key @ (at @ (_, address), rival): Key, kind: Kind) {
        let Some(contest) = self.state.contests.get(key) else { return };
        let message = match (kind, contest.owner, rival) {
            // It has answered, so there is that much evidence at least.
            (Kind::Defence, Some(it), _) => self.of_holder(
                kind,
                address,
                Holder { evidence: it.evidence.max(Evidence::Neighbor), ..it },
            ),
            (Kind::Claim | Kind::Probe, _, Rival::Here(port, mac)) => {
                let (evidence, port) = (contest.claim.evidence, self.topology.port_name(port));
                Message { evidence, port, ..Message::new(kind, address, mac) }
            }
            _ => self.release(at),
        };
        self.send(self.segment(at), &contest.peers.clone(), message);
    }

    /// The nodes on a segment's flood list, or else those that have one of its subnets.
    fn neighbors(&self, segment: &Segment) -> Vec<Rloc> {
        let mut peers =
            self.tables.peers_of(segment.id, Address::Mac(MacAddr::BROADCAST)).unwrap_or_default();
        if peers.is_empty() {
            let subnets = segment
                .gateways()
                .iter()
                .filter_map(|it| self.state.subnet_peers.get(&(segment.id, it.trunc())));
            peers.extend(subnets.flatten());
            peers.sort_unstable();
            peers.dedup();
        }
        peers
    }

    /// The nodes that a routed host's own mapping names.
    fn mapped(&self, at @ (_, address): OnSegment) -> Option<Vec<Rloc>> {
        self.tables.peers_of(self.segment(at).vrf?, address.into())
    }

    /// Opens a contest for an address that no local host has, if another node's may. Asking about
    /// every new host would double the lookups, so the rest are defended after they have registered.
    pub(super) fn ask_other_nodes(
        &mut self,
        key @ (at @ (_, address), rival): Key,
        claim: Claim,
        needs_lease: bool,
    ) -> bool {
        let (segment, mapped) = (self.segment(at), self.mapped(at));
        let vrf = segment.vrf.and_then(|vrf| self.topology.vrf(vrf));
        // The nodes of a site with `locators` have their hosts in common.
        if segment.is_handoff() || vrf.is_some_and(|vrf| !vrf.config.locators.is_empty()) {
            return false;
        }
        let is_same = self
            .tables
            .bound_mac(segment.id, address)
            .map(|it| matches!(rival, Rival::Here(_, mac) if mac == it));
        let is_announced = claim.sign == Sign::Announcement;
        let subnet = segment.gateway_for(address).map(|it| (segment.id, it.trunc()));
        let others = subnet.and_then(|subnet| self.state.subnet_peers.get(&subnet));
        let is_small = !segment.switches && others.is_some_and(|it| it.len() <= FEW_PEERS);
        let peers = match mapped.clone().filter(|peers| !peers.is_empty()) {
            Some(peers) => peers,
            None if needs_lease && !claim.is_probe() => self.neighbors(segment),
            None if segment.switches && is_same.map_or(is_announced, |it| !it) => {
                self.neighbors(segment)
            }
            None if is_small && (is_announced || claim.is_probe()) => self.neighbors(segment),
            None => Vec::new(),
        };
        let lookup = vrf.filter(|vrf| {
            let is_wanted = claim.is_probe() || mapped.is_none() && (is_announced || needs_lease);
            peers.is_empty()
                && !is_small
                && !segment.switches
                && is_wanted
                && self.state.lookups.len() < MAX_LOOKUPS
                && self.hosts.registers(segment.id, vrf.id)
                && self.tables.can_resolve(vrf.id)
        });
        let lookup = lookup.and_then(|vrf| self.topology.eid(vrf.id, Address::Ip(address)));
        if peers.is_empty() && lookup.is_none()
            || !self.open(key, Contest { peers, ..Contest::new(None, claim, self.now) })
        {
            return false;
        }
        if let Some(eid) = lookup {
            self.state.lookups.push(key);
            self.out.events.push(Event::Miss { eid, source: Some(address) });
        }
        true
    }

    pub(super) fn follow_lookup(&mut self, key: Key) {
        let Some(contest) =
            self.state.contests.get(key).filter(|it| it.owner.is_none() && it.peers.is_empty())
        else {
            return;
        };
        match (self.mapped(key.0), contest.claim.is_probe(), contest.is_conceded()) {
            (_, false, true) => {}
            (Some(peers), ..) if !peers.is_empty() => {
                self.state
                    .contests
                    .get_mut(key)
                    .into_iter()
                    .for_each(|it| it.peers.clone_from(&peers));
                self.ask(key);
            }
            (Some(_), false, _) => self.concede(key),
            // A probe has time, and the negative mapping may be an old one.
            _ => self.state.lookups.push(key),
        }
    }

    /// The mapping system says that a host is behind these nodes, and it has been let go here.
    pub fn lose(&mut self, at: OnSegment, holder: Holder, peers: Option<Vec<Rloc>>) {
        let key = (at, Rival::Elsewhere);
        let mut contest =
            Contest::new(Some(holder), Claim::new(Evidence::Data, Sign::Data), self.now);
        if let Some(old) = self.state.contests.get(key) {
            (contest.defences, contest.far) = (old.defences, old.far.clone());
        }
        contest.peers =
            peers.filter(|it| !it.is_empty()).unwrap_or_else(|| self.neighbors(self.segment(at)));
        contest.due += if contest.defences < QUICK_DEFENCES { Duration::ZERO } else { GRACE };
        contest.stage = Stage::Conceded { until: contest.due + GRACE };
        self.open(key, contest);
    }

    /// A binding has been used.
    pub fn recheck(&mut self, at: OnSegment) {
        if self.hosts.holder(at).is_some() {
            self.hosts.doubt(at, self.tables);
        } else if self.state.rechecks.len() < MAX_RECHECKS
            && self.state.rechecks.iter().all(|it| it.1 != at)
        {
            self.state.rechecks.push_back((self.now + RECHECK_DELAY, at));
        }
    }

    pub(super) fn ask_to_recheck(&mut self, at @ (segment, address): OnSegment) -> Option<()> {
        let mac = self.tables.bound_mac(segment, address)?;
        let peers = self.tables.peers_of(segment, Address::Mac(mac))?;
        self.send(self.segment(at), &peers, Message::new(Kind::Search, address, mac));
        Some(())
    }

    /// Asks which addresses a MAC had. Without a word on who has the subnet, `others` are asked.
    pub fn ask_whose(&mut self, port: PortId, mac: MacAddr, others: impl Iterator<Item = Rloc>) {
        let segment = self.topology.segment_of(&self.topology[port]);
        let mut peers = self.neighbors(segment);
        if peers.is_empty() {
            peers.extend(others.filter(|it| !it.is_multicast()).take(MAX_PEERS));
        }
        self.send(segment, &peers, Message::new(Kind::Whose, Ipv4Addr::UNSPECIFIED.into(), mac));
    }

    pub fn hear_peer(&mut self, table: TableId, from: Rloc, message: Message) {
        let Message { kind, address, mac, .. } = message;
        let topology = self.topology;
        let mut segments = topology.segment(table).into_iter().chain(topology.segments_in(table));
        if kind == Kind::Whose {
            for segment in segments {
                for (address, _) in self.hosts.addresses_of(segment.id, mac) {
                    self.send(segment, &[from], Message::new(Kind::Search, address, mac));
                }
            }
            return;
        }
        let Some(segment) = segments.find(|it| it.id == table || it.admits(address)) else {
            return;
        };
        let at = (segment.id, address);
        match kind {
            Kind::Claim | Kind::Probe => self.hear_claim(at, from, message),
            Kind::Defence => self.hear_defence(at, from, message),
            Kind::Release => self.hear_release(at, message),
            _ if segment.switches => self.hosts.doubt(at, self.tables),
            _ if mac.is_station() => {
                let request = frames::request(segment, address, Some(mac));
                self.out.frames.push((frames::to_segment(segment, false), request));
            }
            _ => {}
        }
    }

    fn hear_claim(&mut self, at: OnSegment, from: Rloc, message: Message) {
        let (key, segment) = ((at, Rival::Elsewhere), self.segment(at));
        let sign = if message.kind == Kind::Probe { Sign::Probe } else { Sign::Question };
        let claim = Claim::new(message.evidence, sign);
        let old = self.state.contests.get(key);
        let is_refused = old.is_some_and(|it| it.stage == Stage::Refused && !it.claim.is_probe());
        let defences = old.map_or(0, |it| it.defences);
        let stands_in_the_way = |it: &Holder| match it.mac == message.mac {
            true => !claim.is_probe() && (is_refused || it.evidence == Evidence::Configuration),
            false => !take_turns(it, message.mac),
        };
        let Some(holder) = self.hosts.holder(at).filter(stands_in_the_way) else {
            return self.send(segment, &[from], self.release(at));
        };
        if claim.overrules(&holder) {
            self.end(key);
            self.hosts.withdraw_address(at, self.tables, self.out);
            return self.send(segment, &[from], self.release(at));
        }
        let far = place_of(from, &message);
        let contest = Contest {
            far,
            peers: vec![from],
            defences,
            ..Contest::new(Some(holder), claim, self.now)
        };
        let is_upheld = contest.is_outranked(key.1) || is_refused && claim.is_probe();
        match self
            .state
            .contests
            .get_mut(key)
            .filter(|it| !it.is_conceded() && !it.claim.is_probe())
        {
            Some(_) if is_upheld && claim.is_probe() => {}
            Some(old) => {
                if old.asked.is_none() || old.peers.len() >= MAX_PEERS {
                    old.peers.clear();
                }
                old.peers.extend(Some(from).filter(|from| !old.peers.contains(from)));
                if !claim.is_probe() {
                    old.far = contest.far;
                    old.hear_rival(claim, self.now);
                    // That node counts the answers, so each claim gets one.
                    old.rival_heard += Duration::from_nanos(1);
                }
                self.follow_rival(key);
            }
            None => {
                if !self.open(key, contest) {
                    return;
                }
            }
        }
        if is_upheld {
            self.send(segment, &[from], self.of_holder(Kind::Defence, at.1, holder));
        }
    }

    fn hear_defence(&mut self, at: OnSegment, from: Rloc, message: Message) {
        if let Some(holder) = self.hosts.holder(at) {
            let claim = Claim { is_source: true, ..Claim::new(holder.evidence, Sign::Question) };
            if self.is_senior(at, holder, from, &message) {
                if holder.evidence >= Evidence::Lease && holder.evidence > message.evidence {
                    self.send(self.segment(at), &[from], self.of_holder(Kind::Claim, at.1, holder));
                }
                return;
            }
            let (key, stage) = (
                (at, Rival::Here(holder.port, holder.mac)),
                Stage::Conceded { until: self.now + GRACE },
            );
            self.end((at, Rival::Elsewhere));
            self.open(key, Contest { stage, ..Contest::new(None, claim, self.now) });
        }
        for key in self.state.contests.about(at, |contest| contest.owner.is_none()) {
            // An owner that has moved may ask whether its own address is free.
            let is_other = |it: &&mut Contest| {
                !it.claim.is_probe() || it.rival_mac(key.1) != Some(message.mac)
            };
            let Some(contest) = self.state.contests.get_mut(key).filter(is_other) else { continue };
            (contest.far, contest.peers) = (place_of(from, &message), vec![from]);
            self.uphold(key);
        }
    }

    /// Both hosts answer, and both nodes must come to the same choice.
    fn is_senior(&self, at: OnSegment, holder: Holder, from: Rloc, theirs: &Message) -> bool {
        let ours = self.of_holder(Kind::Defence, at.1, holder);
        let defences = self.state.contests.get((at, Rival::Elsewhere)).map_or(0, |it| it.defences);
        let is_close =
            u128::from(ours.milliseconds.abs_diff(theirs.milliseconds)) < FIRST_WAIT.as_millis();
        let by_rloc = self
            .state
            .rlocs
            .iter()
            .find(|it| it.is_ipv4() == from.is_ipv4())
            .is_some_and(|&it| it < from);
        match ours.evidence.cmp(&theirs.evidence) {
            std::cmp::Ordering::Equal if is_close || defences >= QUICK_DEFENCES => by_rloc,
            std::cmp::Ordering::Equal => ours.milliseconds > theirs.milliseconds,
            order => order.is_gt(),
        }
    }

    fn hear_release(&mut self, at: OnSegment, message: Message) {
        let has_asked = |it: &Contest| it.asked.is_some() || it.stage == Stage::Refused;
        for key in self.state.contests.about(at, |it| it.owner.is_none() && has_asked(it)) {
            let Some(contest) = self.state.contests.get_mut(key) else { continue };
            contest.awaited = contest.awaited.saturating_sub(1);
            let left = Duration::from_millis(message.milliseconds)
                .min(Duration::from_secs(u32::MAX.into()));
            let has_lease = !left.is_zero()
                && contest.rival_mac(key.1) == Some(message.mac)
                && self.hosts.leases.get(at).is_none_or(|it| it.until < self.now + left)
                && self.hosts.leases.insert(at, Lease { mac: message.mac, until: self.now + left });
            if has_lease || contest.awaited == 0 && !contest.is_conceded() {
                self.concede(key);
            }
        }
    }
}
