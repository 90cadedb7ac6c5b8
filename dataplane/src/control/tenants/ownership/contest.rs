//! One question: is the owner of an address still there, now that a rival wants it?

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ahash::AHashMap;
use xtr_model::views::Place;
use xtr_model::{MacAddr, Rloc};
use xtr_wire::peer::Evidence;

use crate::control::tenants::hosts::{Holder, OnSegment};
use crate::pipeline::Sign;
use crate::tables::{PortId, TableId};

/// Beyond these, a local owner keeps its address unasked, and a remote one is asked afterwards.
const MAX_CONTESTS: usize = 4096;
const MAX_PER_PORT: usize = 256;

/// For an owner's first answer. This is what a failover can lose, where the old owner is silent.
pub const FIRST_WAIT: Duration = Duration::from_millis(20);
const FIRST_REMOTE_WAIT: Duration = Duration::from_millis(30);
/// For an owner whose evidence is stronger than its rival's.
const LONGEST_WAIT: Duration = Duration::from_secs(3);
/// An owner that has answered is asked again, in case it was just leaving. The pause doubles.
pub const FIRST_PAUSE: Duration = Duration::from_millis(50);
pub const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// How long an owner that has lost its address can still get it back by answering.
pub const GRACE: Duration = Duration::from_secs(1);
/// A rival that is silent for this long has gone.
pub const MEMORY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rival {
    /// Behind another node.
    Elsewhere,
    Here(PortId, MacAddr),
}

pub type Key = (OnSegment, Rival);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The owner is asked for the first time.
    Asking,
    /// The owner keeps the address, for as long as it answers.
    Refused,
    /// The rival has it.
    Conceded { until: Duration },
}

/// What the rival has shown.
#[derive(Clone, Copy)]
pub struct Claim {
    pub evidence: Evidence,
    pub sign: Sign,
    pub is_router: Option<bool>,
    pub is_source: bool,
}

impl Claim {
    pub fn new(evidence: Evidence, sign: Sign) -> Self {
        Self { evidence, sign, is_router: None, is_source: false }
    }

    pub fn is_probe(&self) -> bool {
        self.sign == Sign::Probe
    }

    /// Whether it takes the address with no question asked.
    pub fn overrules(&self, owner: &Holder) -> bool {
        self.evidence >= Evidence::Lease && self.evidence > owner.evidence && !self.is_probe()
    }
}

pub struct Contest {
    /// `None` if it is behind another node.
    pub owner: Option<Holder>,
    pub claim: Claim,
    /// Whichever of the two is behind another node.
    pub far: Place,
    /// The nodes to ask, or to answer; and how many have yet to say that they have no owner.
    pub peers: Vec<Rloc>,
    pub awaited: usize,
    pub stage: Stage,
    pub began: Duration,
    pub rival_heard: Duration,
    /// When the owner last answered, and how long that took.
    pub answered: Option<(Duration, Duration)>,
    /// When the question was put that has had no answer.
    pub asked: Option<Duration>,
    pub pause: Duration,
    pub due: Duration,
    /// The owner has gone, and the rival has yet to show that it has not.
    pub awaits_rival: bool,
    /// How often the address was won back from another node.
    pub defences: u8,
    /// Whether it counts as a duplicate.
    pub is_reported: bool,
}

impl Contest {
    pub fn new(owner: Option<Holder>, claim: Claim, now: Duration) -> Self {
        Self {
            owner,
            claim,
            far: Place::default(),
            peers: Vec::new(),
            awaited: 0,
            stage: Stage::Asking,
            began: now,
            rival_heard: now,
            answered: None,
            asked: None,
            pause: FIRST_PAUSE,
            due: now,
            awaits_rival: false,
            defences: 0,
            is_reported: false,
        }
    }

    pub fn is_conceded(&self) -> bool {
        matches!(self.stage, Stage::Conceded { .. })
    }

    pub fn is_owned_by(&self, port: PortId, mac: MacAddr) -> bool {
        self.owner.is_some_and(|owner| (owner.port, owner.mac) == (port, mac))
    }

    pub fn owner_mac(&self) -> Option<MacAddr> {
        self.owner.map_or(self.far.mac, |owner| Some(owner.mac))
    }

    pub fn rival_mac(&self, rival: Rival) -> Option<MacAddr> {
        if let Rival::Here(_, mac) = rival { Some(mac) } else { self.far.mac }
    }

    /// Whether the owner need not answer at once. Its own MAC at another place has the same evidence.
    pub fn is_outranked(&self, rival: Rival) -> bool {
        let outranks = |owner: Holder| {
            owner.evidence > self.claim.evidence && Some(owner.mac) != self.rival_mac(rival)
        };
        !self.claim.is_probe() && self.owner.is_some_and(outranks)
    }

    /// How long the owner may leave a question unanswered.
    pub fn patience(&self, rival: Rival) -> Duration {
        let delay = self.answered.map_or(Duration::ZERO, |(_, delay)| delay);
        match (self.stage, self.owner) {
            _ if self.is_outranked(rival) => LONGEST_WAIT,
            (Stage::Asking, Some(_)) => FIRST_WAIT,
            (Stage::Asking, None) => FIRST_REMOTE_WAIT,
            (_, Some(_)) => (2 * self.pause).max(4 * delay).min(LONGEST_WAIT),
            // The owner's node has its own patience, and then says so.
            (_, None) => (4 * self.pause).max(8 * delay).min(LONGEST_WAIT),
        }
    }

    /// Whether the rival has lost once, and has not been heard just now.
    pub fn is_rival_stale(&self, now: Duration) -> bool {
        self.answered.is_some() && now > self.rival_heard + FIRST_WAIT
    }

    pub fn hear_rival(&mut self, claim: Claim, now: Duration) {
        // A failover may be under way, whatever went before.
        if claim.sign == Sign::Announcement || claim.evidence > self.claim.evidence {
            self.pause = FIRST_PAUSE;
        }
        let (evidence, is_router) =
            (claim.evidence.max(self.claim.evidence), claim.is_router.or(self.claim.is_router));
        (self.claim, self.rival_heard) = (Claim { evidence, is_router, ..claim }, now);
    }
}

#[derive(Default)]
pub struct Contests {
    all: BTreeMap<Key, Contest>,
    per_port: AHashMap<Option<PortId>, usize>,
    /// None is due before this.
    next_due: Option<Duration>,
}

fn port_of((_, rival): Key) -> Option<PortId> {
    if let Rival::Here(port, _) = rival { Some(port) } else { None }
}

impl Contests {
    pub fn get(&self, key: Key) -> Option<&Contest> {
        self.all.get(&key)
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Contest> {
        self.all.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, &Contest)> {
        self.all.iter().map(|(&key, contest)| (key, contest))
    }

    /// Those for one address that pass a test.
    pub fn about(&self, at: (TableId, IpAddr), is_wanted: impl Fn(&Contest) -> bool) -> Vec<Key> {
        let all = self.all.range((at, Rival::Elsewhere)..).take_while(|(key, _)| key.0 == at);
        all.filter(|(_, contest)| is_wanted(contest)).map(|(&key, _)| key).collect()
    }

    pub fn has_room_for(&self, key: Key) -> bool {
        let limit = if port_of(key).is_some() { MAX_PER_PORT } else { MAX_CONTESTS / 2 };
        self.all.contains_key(&key)
            || self.all.len() < MAX_CONTESTS
                && self.per_port.get(&port_of(key)).is_none_or(|&it| it < limit)
    }

    pub fn insert(&mut self, key: Key, contest: Contest) {
        let due = contest.due;
        if self.all.insert(key, contest).is_none() {
            *self.per_port.entry(port_of(key)).or_default() += 1;
        }
        self.wake(key, due);
    }

    pub fn remove(&mut self, key: Key) -> Option<Contest> {
        let contest = self.all.remove(&key)?;
        self.per_port.entry(port_of(key)).and_modify(|count| *count -= 1);
        Some(contest)
    }

    pub fn wake(&mut self, key: Key, due: Duration) {
        self.all.entry(key).and_modify(|contest| contest.due = due);
        self.next_due = Some(self.next_due.map_or(due, |next| next.min(due)));
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.next_due
    }

    /// Each must be woken again, or removed.
    pub fn take_due(&mut self, now: Duration) -> Vec<Key> {
        if self.next_due.is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.next_due = self.all.values().map(|it| it.due).filter(|&due| due > now).min();
        self.iter().filter(|(_, contest)| contest.due <= now).map(|(key, _)| key).collect()
    }
}
