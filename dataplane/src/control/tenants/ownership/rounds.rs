//! A contest's course: the owner is asked, and answers or does not.

use tracing::{info, warn};
use xtr_model::channel::Event;
use xtr_wire::peer::{Evidence, Kind};

use super::contest::{Contest, FIRST_PAUSE, GRACE, LONGEST_PAUSE, MEMORY, Rival, Stage};
use super::{Arbiter, Key, eid_of, places};
use crate::control::frames;
use crate::control::tenants::hosts::OnSegment;
use crate::pipeline::Origin;
use crate::tables::{Address, Local};

impl Arbiter<'_> {
    /// False if there is no room for it.
    pub(super) fn open(&mut self, key: Key, mut contest: Contest) -> bool {
        if !self.state.contests.has_room_for(key) {
            return false;
        }
        self.end(key);
        if contest.stage == Stage::Asking && contest.is_outranked(key.1) {
            contest.stage = Stage::Refused;
        }
        let is_due = contest.due <= self.now;
        self.state.contests.insert(key, contest);
        self.mark(key.0);
        if is_due {
            self.step(key);
        }
        true
    }

    pub(super) fn end(&mut self, key: Key) {
        self.stop_reporting(key);
        if self.state.contests.remove(key).is_some() {
            if let Rival::Here(port, mac) = key.1
                && self.state.clones.get(&(port, mac)) == Some(&key)
            {
                self.state.clones.remove(&(port, mac));
            }
            self.mark(key.0);
        }
    }

    /// Tells workers whether another node may have this address, so that they hold its ARP and ND.
    fn mark(&mut self, at @ (segment, address): OnSegment) {
        let is_disputed = |it: &Contest| it.owner.is_none() && !it.is_conceded();
        let wanted = if self.state.contests.about(at, is_disputed).is_empty() {
            Local::NONE
        } else {
            Local::AWAY
        };
        let local = self.tables.local(segment, address.into());
        if self.segment(at).switches
            && local != wanted
            && matches!(local, Local::NONE | Local::AWAY)
        {
            self.tables.set_local(segment, address.into(), wanted);
        }
    }

    /// The rival has been heard again.
    pub(super) fn follow_rival(&mut self, key: Key) {
        self.report(key);
        let now = self.now;
        let is_due = |it: &Contest| it.asked.is_none_or(|asked| now >= asked + it.patience(key.1));
        match self.state.contests.get(key) {
            Some(contest) if contest.awaits_rival => self.concede(key),
            Some(contest) if is_due(contest) => self.step(key),
            Some(&Contest { asked: Some(asked), due, .. }) => {
                let patience = self.state.contests.get(key).map(|it| it.patience(key.1));
                self.state.contests.wake(key, due.min(asked + patience.unwrap_or_default()));
            }
            _ => {}
        }
    }

    pub(super) fn step(&mut self, key @ (at, rival): Key) {
        let (now, holder, segment) = (self.now, self.hosts.holder(at), self.segment(at));
        let Some(contest) = self.state.contests.get_mut(key) else { return };
        if let Stage::Conceded { until } = contest.stage {
            if now >= until {
                return self.end(key);
            }
            contest.pause *= 2;
            let (due, is_here) = (until.min(now + contest.pause), contest.owner.is_some());
            self.state.contests.wake(key, due);
            // Another node goes on listening by itself.
            return if is_here {
                self.ask(key)
            };
        }
        let has_won = holder
            .is_some_and(|it| contest.owner.is_none() || Rival::Here(it.port, it.mac) == rival);
        if has_won || now >= contest.rival_heard + MEMORY {
            return self.end(key);
        }
        let has_left = holder.is_none() && (contest.owner.is_some() || contest.awaits_rival);
        contest.awaits_rival = false;
        contest.owner = holder;
        let patience = contest.patience(rival);
        if has_left || contest.asked.is_some_and(|asked| now >= asked + patience) {
            return self.concede(key);
        }
        let mut asks_rival = contest.asked.is_none() && contest.claim.evidence == Evidence::Data;
        let (due, asks_owner) = match (contest.asked, contest.answered, rival) {
            // Its node sets the pace.
            (None, Some((answered, _)), Rival::Elsewhere) if contest.rival_heard <= answered => {
                (now + MEMORY, false)
            }
            (None, Some((answered, _)), Rival::Here(..)) if now < answered + contest.pause => {
                asks_rival = false;
                (answered + contest.pause, false)
            }
            (None, Some((answered, _)), _) if contest.rival_heard <= answered => {
                asks_rival = true;
                (now + LONGEST_PAUSE, false)
            }
            (asked, ..) if contest.stage == Stage::Asking => {
                (asked.unwrap_or(now) + patience, asked.is_none())
            }
            (asked, ..) => ((asked.unwrap_or(now) + patience).min(now + patience / 3), true),
        };
        if let (Rival::Here(port, mac), true) = (rival, asks_rival) {
            self.out.frames.push(frames::probe(segment, port, mac, at.1));
        }
        self.state.contests.wake(key, due);
        if asks_owner {
            self.ask(key);
        }
    }

    pub(super) fn ask(&mut self, key @ (at @ (_, address), _): Key) {
        let segment = self.segment(at);
        let Some(contest) = self.state.contests.get_mut(key) else { return };
        contest.asked.get_or_insert(self.now);
        contest.awaited = contest.peers.len();
        match (contest.owner, contest.claim.is_probe()) {
            (Some(it), _)
                if self.hosts.granted(it.port, it.mac, address)
                    == Some(Evidence::Configuration) =>
            {
                self.uphold(key)
            }
            (Some(owner), _) => {
                self.out.frames.push(frames::probe(segment, owner.port, owner.mac, address))
            }
            (None, is_probe) => {
                self.tell_peers(key, if is_probe { Kind::Probe } else { Kind::Claim })
            }
        }
    }

    /// The owner has not answered.
    pub(super) fn concede(&mut self, key @ (at, rival): Key) {
        self.stop_reporting(key);
        let segment = self.segment(at);
        let Some(contest) = self.state.contests.get_mut(key) else { return };
        // It may have given the address up since it was refused, or have left with the owner.
        if let (Rival::Here(port, mac), true) = (rival, contest.is_rival_stale(self.now)) {
            contest.awaits_rival = true;
            self.out.frames.push(frames::probe(segment, port, mac, at.1));
            return self.state.contests.wake(key, self.now + LONGEST_PAUSE);
        }
        contest.awaits_rival = false;
        let was =
            std::mem::replace(&mut contest.stage, Stage::Conceded { until: self.now + GRACE });
        contest.pause = 2 * FIRST_PAUSE;
        let (claim, due) = (contest.claim, self.now + contest.pause);
        self.state.contests.wake(key, due);
        self.mark(at);
        if rival != Rival::Elsewhere {
            return self.take(key, claim, was == Stage::Refused);
        }
        self.tell_peers(key, Kind::Release);
        self.hosts.doubt(at, self.tables);
    }

    /// The owner has answered.
    pub(super) fn uphold(&mut self, key @ (at @ (_, address), rival): Key) {
        let (now, segment) = (self.now, self.segment(at));
        let Some(contest) = self.state.contests.get_mut(key) else { return };
        let (asked, was) =
            (contest.asked.take(), std::mem::replace(&mut contest.stage, Stage::Refused));
        contest.awaits_rival = false;
        let is_first = was != Stage::Refused || contest.answered.is_none();
        if !is_first && asked.is_none() {
            return;
        }
        contest.answered = Some((now, now - asked.unwrap_or(now)));
        contest.pause = if is_first { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * contest.pause) };
        let (owner, owner_mac, claim, due) =
            (contest.owner, contest.owner_mac(), contest.claim, now + contest.pause);
        self.state.contests.wake(key, due);
        match rival {
            Rival::Elsewhere => self.tell_peers(key, Kind::Defence),
            Rival::Here(port, mac) if claim.is_probe() => {
                self.out.frames.push(frames::defence(segment, port, mac, address))
            }
            Rival::Here(port, mac) if owner_mac == Some(mac) => {
                _ = self.state.clones.insert((port, mac), key)
            }
            // Its neighbours have heard it, and on a switched segment perhaps all others.
            Rival::Here(port, _) if is_first && claim.evidence >= Evidence::Neighbor => {
                let is_direct = segment.switches || owner.is_some_and(|owner| owner.port == port);
                let mac = owner_mac.filter(|_| is_direct).unwrap_or(segment.own_mac);
                let to = if segment.switches {
                    frames::to_segment(segment, true)
                } else {
                    Origin::ToPort(port)
                };
                // Only the owner's own node knows whether it is a router.
                if owner.is_some() || address.is_ipv4() || !segment.switches {
                    let frame =
                        frames::claim(segment, mac, address, owner.is_some_and(|it| it.is_router));
                    self.out.frames.push((to, frame));
                }
            }
            Rival::Here(..) => {}
        }
        if claim.is_probe() {
            return self.end(key);
        }
        if matches!(was, Stage::Conceded { .. }) {
            self.give_back(key);
        }
        self.mark(at);
        self.report(key);
    }

    /// The owner's answer has come late.
    fn give_back(&mut self, key @ (at @ (segment, address), rival): Key) {
        let Some(contest) = self.state.contests.get_mut(key) else { return };
        match (contest.owner, rival) {
            (Some(owner), _) => {
                if rival == Rival::Elsewhere {
                    contest.defences = contest.defences.saturating_add(1);
                    info!(
                        "{address} was said to have moved, but still answers on {}",
                        self.topology.port_name(owner.port)
                    );
                    let station = self.topology.eid(segment, Address::Mac(owner.mac));
                    let is_gone = self.hosts.station(segment, owner.mac).is_none();
                    let eids = self.hosts.eids_of(at).chain(station.filter(|_| is_gone));
                    self.out.events.extend(eids.map(Event::Defended));
                }
                self.hosts.enter(address, owner, self.now, self.tables, self.out);
                // It may have asked for the address back meanwhile.
                self.end((at, Rival::Here(owner.port, owner.mac)));
            }
            (None, Rival::Here(port, mac)) => {
                let is_clone = contest.far.mac == Some(mac);
                if self.hosts.holder(at).is_some_and(|it| (it.port, it.mac) == (port, mac)) {
                    self.hosts.withdraw_address(at, self.tables, self.out);
                }
                if is_clone {
                    self.hosts.lose_station(segment, mac, self.tables, self.out);
                }
            }
            (None, Rival::Elsewhere) => {}
        }
    }

    /// Mere data is no duplicate: the servers behind a load balancer all send from its address. Nor
    /// is one MAC at two places, until it has been heard at both in turn.
    pub(super) fn report(&mut self, key @ (at @ (_, address), rival): Key) {
        let segment = &self.segment(at).config.name;
        let Some(contest) =
            self.state.contests.get_mut(key).filter(|it| it.stage == Stage::Refused)
        else {
            return;
        };
        let is_proven = contest.answered.is_some_and(|(answered, _)| {
            contest.owner_mac() != contest.rival_mac(rival) || contest.rival_heard > answered
        });
        if contest.is_reported || !is_proven || contest.claim.evidence < Evidence::Neighbor {
            return;
        }
        contest.is_reported = true;
        if self.state.complaint_limit.allows_burst(1, MEMORY, self.now) {
            let [owner, rival] = places(self.topology, rival, contest);
            warn!(
                "{address} on segment {segment} is a duplicate: {owner} keeps it, and {rival} uses it too"
            );
        }
        let eid = eid_of(self.hosts, at).filter(|_| rival != Rival::Elsewhere);
        self.out.events.extend(eid.map(Event::Duplicate));
    }

    fn stop_reporting(&mut self, key @ (at, rival): Key) {
        if !self.state.contests.get_mut(key).is_some_and(|it| std::mem::take(&mut it.is_reported)) {
            return;
        }
        let others = self.state.contests.about(at, |contest| contest.is_reported);
        if others.is_empty() {
            info!("{} is no longer a duplicate", at.1);
        }
        if rival != Rival::Elsewhere && others.iter().all(|&(_, rival)| rival == Rival::Elsewhere) {
            self.out.events.extend(eid_of(self.hosts, at).map(Event::DuplicateGone));
        }
    }
}
