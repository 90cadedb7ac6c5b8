//! What a local host's frame, lease or pin leads to.

use std::net::IpAddr;

use tracing::warn;
use xtr_model::MacAddr;
use xtr_wire::peer::Evidence;

use super::contest::{Claim, Contest, FIRST_WAIT, GRACE, Rival, Stage};
use super::{Arbiter, Key};
use crate::control::frames;
use crate::control::tenants::hosts::{Holder, OnSegment};
use crate::pipeline::{Sighting, Sign};
use crate::tables::{Address, PortId};

impl Arbiter<'_> {
    pub fn see(&mut self, sighting: Sighting) {
        let Sighting { port, mac, sign, .. } = sighting;
        let at = sighting.address.map(|address| (self.topology[port].segment, address));
        let its_own = at.map(|at| self.state.contests.about(at, |it| it.is_owned_by(port, mac)));
        for key in its_own.unwrap_or_default() {
            let Some(contest) = self.state.contests.get(key) else { continue };
            match (sign, contest.is_conceded()) {
                (Sign::Answer | Sign::Shared, _) | (Sign::Announcement, false) => self.uphold(key),
                // Its answer will tell whether it has stayed, or this was on its way.
                (Sign::Data, true) if self.now < contest.began + FIRST_WAIT => return,
                _ => {}
            }
        }
        if sighting.is_source {
            self.see_station(port, mac);
        }
        if let Some(at) = at.filter(|&at| self.hosts.keys_of(at).next().is_some()) {
            self.claim(at, sighting);
        }
    }

    fn see_station(&mut self, port: PortId, mac: MacAddr) {
        let segment = self.topology.segment_of(&self.topology[port]);
        if !segment.switches || self.is_clone(port, mac) {
            return;
        }
        let has_moved = self.hosts.station(segment.id, mac).is_some_and(|it| it.port != port);
        let mut left =
            if has_moved { self.hosts.addresses_of(segment.id, mac) } else { Vec::new() };
        left.retain(|(_, old)| old.port != port);
        if left.iter().any(|(_, old)| old.evidence == Evidence::Configuration) {
            return;
        }
        self.hosts.see_station(port, mac, self.now, self.tables, self.out);
        for (address, old) in left {
            self.ask_old_port((segment.id, address), old, port);
        }
    }

    fn is_clone(&self, port: PortId, mac: MacAddr) -> bool {
        let contest =
            self.state.clones.get(&(port, mac)).and_then(|&key| self.state.contests.get(key));
        contest.is_some_and(|contest| contest.stage == Stage::Refused)
    }

    /// A MAC has taken an address to another port. If it still answers on the old one, there are two.
    fn ask_old_port(&mut self, at: OnSegment, old: Holder, port: PortId) {
        self.end_asking_of(at, port, old.mac);
        if !self.is_clone(old.port, old.mac) {
            let contest = Contest::new(Some(old), Claim::new(Evidence::Data, Sign::Data), self.now);
            let stage = Stage::Conceded { until: self.now + GRACE };
            self.open((at, Rival::Here(port, old.mac)), Contest { stage, ..contest });
        }
    }

    /// A host that has come back to an address must not be taken for one that never left it.
    fn end_asking_of(&mut self, at: OnSegment, port: PortId, mac: MacAddr) {
        let asking =
            self.state.contests.about(at, |it| it.is_conceded() && it.is_owned_by(port, mac));
        asking.into_iter().for_each(|key| self.end(key));
    }

    fn claim(&mut self, at @ (_, address): OnSegment, sighting: Sighting) {
        let Sighting { port, mac, sign, is_router, is_source, .. } = sighting;
        // Linux asks from its own MAC on behalf of an address that is on its virtual one.
        let is_beside = |it: Holder| it.port == port && it.mac != mac && it.mac.is_virtual_router();
        let shown = match sign {
            Sign::Data | Sign::Shared => Evidence::Data,
            Sign::Question if self.hosts.holder(at).is_some_and(is_beside) => Evidence::Data,
            _ => Evidence::Neighbor,
        };
        let evidence = self.hosts.granted(port, mac, address).unwrap_or(shown);
        let (key, claim) =
            ((at, Rival::Here(port, mac)), Claim { evidence, sign, is_router, is_source });
        let (holder, may_have) = (self.hosts.holder(at), self.hosts.may_have(port, mac, address));
        match holder {
            // It is the owner itself, or hears the owner's own answer.
            Some(holder) if claim.is_probe() && (holder.mac == mac || holder.port == port) => {
                return;
            }
            Some(holder) if (holder.port, holder.mac) == (port, mac) => {
                let (evidence, is_router) =
                    (holder.evidence.max(shown), is_router.unwrap_or(holder.is_router));
                let holder = Holder { evidence, is_router, ..holder };
                return self.hosts.enter(address, holder, self.now, self.tables, self.out);
            }
            Some(_) if sign == Sign::Shared => return,
            _ => {}
        }
        if let Some(contest) = self.state.contests.get_mut(key) {
            let is_granted = evidence >= Evidence::Lease && evidence > contest.claim.evidence;
            // Two that send from an address, and do not answer for it, swap it at most once in a while.
            let is_too_soon =
                !may_have || sign == Sign::Data && holder.is_some_and(|it| it.mac != mac);
            match (contest.is_conceded(), contest.claim.is_probe(), claim.is_probe()) {
                (false, false, false) if !is_granted => {
                    contest.hear_rival(claim, self.now);
                    return self.follow_rival(key);
                }
                (false, false, true) if contest.answered.is_some() => {
                    return self.out.frames.push(frames::defence(
                        self.segment(at),
                        port,
                        mac,
                        address,
                    ));
                }
                (false, _, true) => return,
                (true, false, false) if is_too_soon && !is_granted => return,
                _ => self.end(key),
            }
        }
        match holder {
            Some(holder) if holder.mac == mac && holder.evidence != Evidence::Configuration => {
                self.take(key, claim, false);
                self.ask_old_port(at, holder, port);
                self.follow_mac(port, mac);
            }
            Some(_) if !may_have && !claim.is_probe() => self.complain_of_source(key),
            Some(holder)
                if claim.overrules(&holder) || take_turns(&holder, mac) && !claim.is_probe() =>
            {
                self.take(key, claim, false)
            }
            Some(_) => _ = self.open(key, Contest::new(holder, claim, self.now)),
            None => {
                if !self.ask_other_nodes(key, claim, !may_have) {
                    self.take(key, claim, false);
                }
            }
        }
    }

    /// Gives a local rival the address. Its own announcement may have been dropped if it `was_refused`.
    pub(super) fn take(
        &mut self,
        key @ (at @ (_, address), rival): Key,
        claim: Claim,
        was_refused: bool,
    ) {
        let (Rival::Here(port, mac), false) = (rival, claim.is_probe()) else { return };
        if !self.hosts.may_have(port, mac, address) {
            return self.complain_of_source(key);
        }
        let (segment, old) = (self.segment(at), self.hosts.holder(at));
        let old_mac = old.map(|old| old.mac).or_else(|| self.tables.bound_mac(segment.id, address));
        let same = old.filter(|old| old.mac == mac);
        let holder = Holder {
            port,
            mac,
            evidence: same.map_or(claim.evidence, |old| old.evidence.max(claim.evidence)),
            is_router: claim.is_router.unwrap_or(same.is_some_and(|old| old.is_router)),
            since: same.map_or(self.now, |old| old.since),
        };
        self.end_asking_of(at, port, mac);
        self.hosts.enter(address, holder, self.now, self.tables, self.out);
        if claim.is_source && was_refused {
            self.see_station(port, mac);
        }
        if !segment.switches {
            return;
        }
        // With suppression, nothing else would tell the neighbours.
        let is_news = was_refused
            || claim.sign != Sign::Announcement && old_mac.is_some_and(|old| old != mac);
        if is_news && claim.evidence >= Evidence::Neighbor {
            let frame = frames::claim(segment, mac, address, holder.is_router);
            self.out.frames.push((frames::to_segment(segment, true), frame));
        }
        // Only an advertisement says whether it is a router, and we are about to answer for it.
        if address.is_ipv6()
            && claim.is_router.is_none()
            && same.is_none()
            && claim.evidence < Evidence::Lease
        {
            self.hosts.doubt(at, self.tables);
        }
    }

    fn complain_of_source(&self, ((_, address), rival): Key) {
        if let (Rival::Here(port, mac), true) =
            (rival, self.state.complaint_limit.allows(1, self.now))
        {
            let port = self.topology.port_name(port);
            warn!(
                "source-guard refuses {address} from {mac} on {port}, which has no lease or [[host]] for it"
            );
        }
    }

    /// Asks on this port for the addresses that a MAC has on others. False if it has none here.
    pub fn follow_mac(&mut self, port: PortId, mac: MacAddr) -> bool {
        let segment = self.topology.segment_of(&self.topology[port]);
        let addresses = self.hosts.addresses_of(segment.id, mac);
        let elsewhere = addresses.iter().filter(|(_, holder)| holder.port != port);
        self.out
            .frames
            .extend(elsewhere.map(|&(address, _)| frames::probe(segment, port, mac, address)));
        !addresses.is_empty()
    }

    /// Whether a pinned host has all its entries.
    pub fn is_complete(&self, port: PortId, mac: MacAddr, address: IpAddr) -> bool {
        let segment = self.topology.segment_of(&self.topology[port]);
        let station = segment.switches.then_some((segment.id, Address::Mac(mac)));
        let mut keys = self.hosts.keys_of((segment.id, address)).chain(station);
        keys.all(|key| {
            self.hosts.residents.get(&key).is_some_and(|it| (it.port, it.mac) == (port, mac))
        })
    }
}

/// GLBP gives each asker another of its MACs.
pub fn take_turns(owner: &Holder, rival: MacAddr) -> bool {
    owner.mac.is_virtual_router()
        && rival.is_virtual_router()
        && owner.mac != rival
        && owner.evidence < Evidence::Lease
}
