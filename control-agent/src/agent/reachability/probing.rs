//! RLOC probes (RFC 9301 §7.1), and what follows from their answers and their silence.

use std::time::{Duration, Instant};

use rand::RngExt;
use tracing::info;
use xtr_lisp::{Route, encode_eid, source_for};
use xtr_model::channel::Command;
use xtr_model::{Eid, Locator, Rloc};
use xtr_wire::control::{Address, MapReply, MapRequest, Message};

use super::peers::{Origin, Probe, Verdict};
use crate::agent::counters::Counter;
use crate::agent::resolving::answers::Answer;
use crate::agent::resolving::requests::Cause;
use crate::agent::{Agent, Link, NEVER};

/// An unanswered probe is followed by the next after this, or after the interval if that is less.
pub const RETRY: Duration = Duration::from_secs(1);
/// With periodic probes off, for a locator that a hint took down.
const DOWN_INTERVAL: Duration = Duration::from_secs(10);
/// An answer counts if it is to one of this many latest probes.
const MAX_OUTSTANDING: usize = 8;
const ANSWERS_TO_RECOVER: u32 = 2;
/// The wait between lookups on one peer's account doubles from the first to the second.
const DOUBT_INTERVALS: (Duration, Duration) = (Duration::from_secs(3), Duration::from_mins(5));
pub const MAX_DOUBTED: usize = 8192;

impl Agent {
    pub(crate) fn send_probes(&mut self, now: Instant) {
        self.sweep_peers();
        while let Some(rloc) = self.peers.table.due(now)
            && self.peers.pace.take(now)
        {
            let wait = self.probe(now, rloc);
            self.peers.table.reschedule(&rloc, now + wait);
        }
    }

    /// Judges the probes so far, and sends the next. Returns how long to wait.
    fn probe(&mut self, now: Instant, rloc: Rloc) -> Duration {
        let probing = self.settings.probing;
        let retry = probing.interval.map_or(RETRY, |interval| interval.min(RETRY));
        let Some(peer) = self.peers.table.get_mut(&rloc) else { return NEVER };
        let is_doubted = peer.is_suspect || peer.verdict == Verdict::Down;
        if peer.uses.is_empty() || probing.interval.is_none() && !is_doubted {
            (peer.is_parked, peer.misses) = (peer.uses.is_empty(), 0);
            if peer.verdict == Verdict::Down {
                self.set_verdict(now, rloc, Verdict::Unknown);
            }
            return NEVER;
        }
        let interval = probing.interval.unwrap_or(DOWN_INTERVAL);
        let local = source_for(&self.rlocs, rloc);
        let Some(local) = local.filter(|_| !self.peers.unrouted.contains_key(&rloc)) else {
            return interval;
        };
        let Some(about) = peer.next_use() else { return NEVER };
        let missed = peer.misses;
        if missed > 0 {
            peer.recoveries = 0;
        }
        let allowed = if peer.is_suspect { 1 } else { probing.misses };
        let (is_lost, owes_answers) = (missed >= allowed, peer.owes_answers());
        peer.misses = missed.saturating_add(1);
        peer.probes_sent += 1;
        let nonce = self.random.random();
        if peer.outstanding.len() == MAX_OUTSTANDING {
            self.peers.by_nonce.remove(&peer.outstanding.remove(0).nonce);
        }
        peer.outstanding.push(Probe { nonce, sent: now, about });
        self.peers.by_nonce.insert(nonce, rloc);

        let request = MapRequest {
            probe: true,
            nonce,
            itr_rlocs: vec![Address::Ip(local)],
            eids: vec![encode_eid(probed_as(about.1, rloc), self.settings.mac_afi)],
            ..MapRequest::default()
        };
        let route = Route::between(local, rloc);
        self.out.send(Counter::ProbesSent, route, Message::Request(request).to_bytes());
        if missed > 0 {
            self.request_echo(now, rloc);
        }
        if is_lost && owes_answers {
            self.set_verdict(now, rloc, Verdict::Down);
            // It may have a new address, or its EIDs a new home.
            self.doubt(now, rloc, about.1, |_| true);
        }
        if is_lost { self.jittered(interval) } else { retry }
    }

    fn jittered(&mut self, interval: Duration) -> Duration {
        interval.mul_f32(self.random.random_range(0.9..1.0))
    }

    pub(crate) fn handle_probe_reply(&mut self, now: Instant, reply: &MapReply) {
        let rloc = self.peers.by_nonce.get(&reply.nonce).copied();
        let Some((rloc, peer)) = rloc.and_then(|it| Some((it, self.peers.table.get_mut(&it)?)))
        else {
            return self.out.count(Counter::IgnoredNonce);
        };
        let Some(at) = peer.outstanding.iter().position(|probe| probe.nonce == reply.nonce) else {
            return;
        };
        let Probe { sent, about, .. } = peer.outstanding[at];
        for answered in peer.outstanding.drain(..=at) {
            self.peers.by_nonce.remove(&answered.nonce);
        }
        self.out.count(Counter::ProbesAnswered);
        peer.probes_answered += 1;
        peer.rtt = Some(now - sent);
        peer.echoes = reply.echo_nonce;
        self.note_alive(now, rloc);
        // RFC 9301 §5.4: only an authoritative record counts.
        if let (Origin::Resolved, eid) = about
            && let Some(record) = reply.records.first().filter(|record| record.authoritative)
            && let Some(theirs) = Answer::decode(record)
        {
            self.compare_with_cache(now, rloc, eid, theirs);
        }
    }

    /// `rloc` has shown that our packets reach it.
    pub(super) fn note_alive(&mut self, now: Instant, rloc: Rloc) {
        let Some(peer) = self.peers.table.get_mut(&rloc) else { return };
        (peer.misses, peer.is_suspect) = (0, false);
        peer.recoveries += u32::from(peer.verdict == Verdict::Down);
        let interval = self.settings.probing.interval.unwrap_or(NEVER);
        let wait = if peer.verdict == Verdict::Down && peer.recoveries < ANSWERS_TO_RECOVER {
            interval.min(RETRY)
        } else {
            self.set_verdict(now, rloc, Verdict::Up);
            self.jittered(interval)
        };
        self.peers.table.reschedule(&rloc, now + wait);
    }

    pub(crate) fn set_verdict(&mut self, now: Instant, rloc: Rloc, verdict: Verdict) {
        let Some(peer) = self.peers.table.get_mut(&rloc) else { return };
        let before = std::mem::replace(&mut peer.verdict, verdict);
        if before == verdict {
            return;
        }
        (peer.since, peer.recoveries, peer.doubted) = (now, 0, None);
        self.hinting.is_outdated = true;
        if verdict == Verdict::Down {
            let message = format_args!("locator {rloc} is down: it does not answer probes");
            self.out.complain(now, Counter::LocatorsLost, message);
        } else if (before, verdict) == (Verdict::Down, Verdict::Up) {
            info!("locator {rloc} is up again");
        }
        if self.link == Link::Synced {
            self.tell_verdict(rloc);
        }
    }

    /// Brings the forwarder's idea of one locator in line with ours.
    pub(crate) fn tell_verdict(&mut self, rloc: Rloc) {
        let is_down = self.peers.table.get(&rloc).is_some_and(|it| it.verdict == Verdict::Down);
        if is_down && self.peers.avoided.insert(rloc) {
            self.out.command(Command::LocatorDown { rloc });
        } else if !is_down && self.peers.avoided.remove(&rloc) {
            self.out.command(Command::LocatorUp { rloc });
        }
    }

    /// The forwarder avoids a locator without a route by itself, so probes only pause.
    pub(crate) fn handle_route(&mut self, now: Instant, rloc: Rloc, is_routed: bool) {
        self.hinting.is_outdated = true;
        if !is_routed {
            self.peers.unrouted.entry(rloc).or_insert(now);
        } else if self.peers.unrouted.remove(&rloc).is_some()
            && let Some(peer) = self.peers.table.get_mut(&rloc)
        {
            (peer.since, peer.misses) = (now, 0);
            self.peers.table.reschedule(&rloc, now);
        }
    }

    /// A node speaks only for its own locators, since a server may merge in those of others. What
    /// it says is checked with the resolver, and taken as it is only while none answers.
    fn compare_with_cache(&mut self, now: Instant, rloc: Rloc, eid: Eid, theirs: Answer) {
        // The resolver would only repeat what it has just said.
        let entry = self.cache.entries.get(&eid).filter(|it| now >= it.stored + DOUBT_INTERVALS.0);
        let Some(cached) = entry.map(|entry| &entry.mapping) else { return };
        let ending_there = |locators: &[Locator]| {
            let mut own: Vec<_> =
                locators.iter().filter(|it| it.address == rloc).cloned().collect();
            own.sort_unstable();
            own
        };
        let (ours, claimed) =
            (ending_there(&cached.locators), ending_there(&theirs.mapping.locators));
        if ours.is_empty() || probed_as(eid, rloc) != eid {
            return;
        }
        if theirs.ttl_minutes == 0 || !theirs.mapping.eid.covers(&eid) {
            return self.doubt(now, rloc, eid, |_| false);
        }
        if ours == claimed {
            return;
        }
        if !self.settings.lisp_sec && !claimed.is_empty() && self.resolvers.are_silent_about(eid) {
            let others = cached.locators.iter().filter(|it| it.address != rloc).cloned();
            let locators = others.chain(claimed).collect();
            self.set_locators(now, eid, locators);
        }
        // Locators are set for a whole VRF, so its other mappings will have changed too.
        self.doubt(now, rloc, eid, |other| other.iid == eid.iid);
    }

    /// Asks again for `first`, and for a share of the other mappings that name `rloc`.
    fn doubt(&mut self, now: Instant, rloc: Rloc, first: Eid, is_doubted: impl Fn(Eid) -> bool) {
        let Some(peer) = self.peers.table.get_mut(&rloc) else { return };
        let (shortest, longest) = DOUBT_INTERVALS;
        let wait = match peer.doubted {
            Some((last, wait)) if now < last + wait => return,
            Some((last, wait)) if now < last + 2 * longest => longest.min(2 * wait),
            _ => shortest,
        };
        peer.doubted = Some((now, wait));
        let is_behind = |eid: &Eid| Some(*eid) <= peer.last_doubted;
        let in_turn =
            peer.resolved().skip_while(is_behind).chain(peer.resolved().take_while(is_behind));
        let doubted: Vec<_> = in_turn.filter(|&eid| is_doubted(eid)).take(MAX_DOUBTED).collect();
        peer.last_doubted = doubted.last().copied().or(peer.last_doubted);
        for eid in [first].into_iter().chain(doubted) {
            if let Some(asked) = self.cache.entries.get(&eid).map(|entry| entry.asked) {
                self.ask(now, asked, None, Cause::Refresh(eid));
            }
        }
    }
}

/// The EID that a probe names. A pair of addresses is more than some peers can parse.
fn probed_as(eid: Eid, rloc: Rloc) -> Eid {
    if eid.is_group() { Eid::host(eid.iid, rloc) } else { eid.destination() }
}
