//! Telling a replayed Map-Register from a new one.
//!
//! RFC 9301 wants each nonce to be higher than the last, but Cisco's and Open Overlay Router's are
//! random. So that rule holds only for a sender that is seen to count. For all senders, a message
//! that was seen before may repeat what is so, but may change nothing.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use ahash::RandomState;
use xtr_lisp::Timed;
use xtr_model::Eid;

use super::Received;
use crate::mappings::registry::Registrant;
use crate::mappings::sites::SiteId;
use crate::server::Server;

const MEMORY: Duration = Duration::from_hours(1);
const MAX_MESSAGES: usize = 1 << 19;
const MAX_SENDERS: usize = 65_536;
/// Random nonces all but never rise by this little twice in a row.
const SMALL_STEP: u64 = 1024;
const STEPS_THAT_SHOW_COUNTING: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    New,
    /// A retransmission, or a replay.
    Seen,
    Replayed,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Name {
    XtrId(u128),
    Address(IpAddr),
}

#[derive(Clone, Copy)]
struct Sender {
    nonce: u64,
    small_steps: u8,
    /// It has used one nonce for two messages, so that equal bytes prove nothing.
    reuses_nonces: bool,
}

pub struct Replays {
    hasher: RandomState,
    /// The HMACs of recent messages, and who sent them.
    seen: Timed<u64, IpAddr>,
    senders: Timed<(Name, SiteId), Sender>,
    /// What a node gave up or lost, and so cannot get back with an old message.
    ended: Timed<(Eid, IpAddr)>,
}

impl Replays {
    pub fn new() -> Self {
        Self {
            hasher: RandomState::new(),
            seen: Timed::with_limit(MAX_MESSAGES),
            senders: Timed::with_limit(MAX_SENDERS),
            ended: Timed::with_limit(MAX_MESSAGES),
        }
    }

    /// Judges and remembers a datagram that `site`'s key has signed. A sender is forgotten after
    /// `timeout`, as it may have restarted and lost its count.
    fn judge(
        &mut self,
        now: Instant,
        timeout: Duration,
        site: SiteId,
        message: &Received,
    ) -> Freshness {
        let Received { route, register, .. } = message;
        let nonce = register.nonce;
        let key = (register.xtr_id().map_or(Name::Address(route.peer.ip()), Name::XtrId), site);
        let last = self.senders.get(&key).copied();
        let counts = last.is_some_and(|last| last.small_steps == STEPS_THAT_SHOW_COUNTING);
        if counts && last.is_some_and(|last| nonce < last.nonce) {
            return Freshness::Replayed;
        }
        let seen = self.remember(now, message);
        if seen != Freshness::New && !last.is_some_and(|last| last.reuses_nonces) {
            return seen;
        }
        let step = last.map(|last| (nonce.wrapping_sub(last.nonce), last.small_steps));
        let small_steps = match step {
            _ if counts => STEPS_THAT_SHOW_COUNTING,
            Some((1..=SMALL_STEP, steps)) => steps + 1,
            _ => 0,
        };
        let reuses_nonces = matches!(step, Some((0, _)));
        self.senders.insert(key, now + timeout, Sender { nonce, small_steps, reuses_nonces });
        Freshness::New
    }

    fn remember(&mut self, now: Instant, message: &Received) -> Freshness {
        let Received { route, register, bytes, .. } = message;
        let from = route.peer.ip();
        if register.nonce == 0 {
            return Freshness::New;
        }
        let fingerprint = self.hasher.hash_one(register.authentication.digest_in(bytes));
        let freshness = match self.seen.get(&fingerprint) {
            Some(&first) if first != from => return Freshness::Replayed,
            Some(_) => Freshness::Seen,
            None => Freshness::New,
        };
        self.seen.insert(fingerprint, now + MEMORY, from);
        freshness
    }

    pub fn note_end(&mut self, now: Instant, eid: Eid, node: IpAddr) {
        self.ended.insert((eid, node), now + MEMORY, ());
    }

    fn has_ended(&self, eid: Eid, node: IpAddr) -> bool {
        self.ended.contains(&(eid, node))
    }

    pub fn expire(&mut self, now: Instant) {
        self.seen.expire(now);
        self.senders.expire(now);
        self.ended.expire(now);
    }
}

impl Server {
    pub(super) fn is_replay(
        &mut self,
        now: Instant,
        message: &mut Received,
        eid: Eid,
        claim: &Registrant,
    ) -> bool {
        let freshness = message.freshness.unwrap_or_else(|| self.freshness(now, message, claim));
        message.freshness = Some(freshness);
        if freshness != Freshness::Seen {
            return freshness == Freshness::Replayed;
        }
        let (present, sender) = (self.registry.registrants(eid), message.route.peer.ip());
        match present.iter().find(|old| old.is_same_node(claim)) {
            Some(own) => !own.says_the_same(claim) || own.contact.address() != sender,
            None if claim.ttl_minutes == 0 => false,
            None => {
                self.replays.has_ended(eid, sender)
                    || present.iter().any(|old| !old.coexists_with(claim, eid))
            }
        }
    }

    fn freshness(&mut self, now: Instant, message: &Received, claim: &Registrant) -> Freshness {
        if self.sessions.has_overtaken(claim.contact, message.register.nonce, message.over_tcp) {
            return Freshness::Replayed;
        }
        if !message.over_tcp {
            return self.replays.judge(now, self.registration_timeout, claim.site, message);
        }
        // A stream is in order and its sender has its address, so only another's message is a replay.
        match self.replays.remember(now, message) {
            Freshness::Seen => Freshness::New,
            other => other,
        }
    }
}
