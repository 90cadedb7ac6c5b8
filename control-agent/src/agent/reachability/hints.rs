//! Locator-status bits, echoed nonces and map-versions (RFC 9300 §10 and §13, RFC 9302).
//!
//! Anyone could have written a data header. So a hint hastens a probe, a lookup or an SMR, and only
//! the echo of our own nonce counts as proof of anything.

use std::time::{Duration, Instant};

use ahash::AHashMap;
use rand::RngExt;
use xtr_lisp::{Timed, TokenBucket};
use xtr_model::channel::{Command, Hint, Nonce};
use xtr_model::config::{Config, Hints};
use xtr_model::{Eid, Iid, Locator, Rloc};

use super::peers::Verdict;
use super::probing::RETRY;
use crate::agent::counters::Counter;
use crate::agent::{Agent, Link};

const HINTS_PER_SECOND: u32 = 2000;
const MAX_PEERS: usize = 4096;
/// How long a nonce stays in our headers.
const NONCE_TIME: Duration = Duration::from_secs(1);
/// After a change of our locators, peers may still number the old ones (RFC 9300 §13.1).
const RENUMBERING_TIME: Duration = Duration::from_mins(5);
/// No more fit beside an instance ID.
const STATUS_BITS: usize = 8;
const VERSIONS: u16 = 4096;

#[derive(Default)]
struct Nonces {
    /// What we asked it to send back.
    requested: Option<u32>,
    /// What our headers to it carry now.
    carried: Option<Nonce>,
}

pub struct Hinting {
    /// Each is due when its nonce leaves the headers.
    nonces: Timed<Rloc, Nonces>,
    /// Locators that status bits have had probed a moment ago.
    checked: Timed<Rloc>,
    /// The status bits and version that the forwarder has for each instance.
    told: AHashMap<Iid, (Option<u32>, Option<u16>)>,
    renumbering: Timed<Iid>,
    pub is_outdated: bool,
    rate: TokenBucket,
}

impl Hinting {
    pub fn new(now: Instant) -> Self {
        Self {
            nonces: Timed::with_limit(MAX_PEERS),
            checked: Timed::with_limit(MAX_PEERS),
            told: AHashMap::new(),
            renumbering: Timed::with_limit(Config::MAX_INSTANCES),
            is_outdated: true,
            rate: TokenBucket::per_second(now, HINTS_PER_SECOND, HINTS_PER_SECOND),
        }
    }

    /// The forwarder drops all of this with the connection.
    pub fn start_afresh(&mut self) {
        self.nonces = Timed::with_limit(MAX_PEERS);
        self.told.clear();
        self.is_outdated = true;
    }

    pub fn renumber(&mut self, now: Instant, iid: Iid) {
        self.renumbering.insert(iid, now + RENUMBERING_TIME, ());
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.nonces.next_deadline().into_iter().chain(self.renumbering.next_deadline()).min()
    }
}

/// RFC 9302 §6.
fn is_newer(version: u16, than: u16) -> bool {
    version != 0
        && than != 0
        && (1..=VERSIONS / 2).contains(&(version.wrapping_sub(than) % VERSIONS))
}

impl Agent {
    pub(crate) fn handle_hint(&mut self, now: Instant, hint: Hint) {
        let enabled = self.settings.hints_in(hint.iid);
        if enabled == Hints::default() {
            return self.out.count(Counter::IgnoredEvent);
        }
        if !self.hinting.rate.take(now) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        self.out.count(Counter::HintsReceived);
        if let Some(nonce) = hint.nonce.filter(|_| enabled.echo_nonce) {
            self.handle_nonce(now, hint.from, nonce);
        }
        let versions = hint.versions.zip(enabled.map_version);
        let destination = Eid::host(hint.iid, hint.destination);
        if versions.is_some_and(|((_, seen), ours)| is_newer(ours, seen))
            && self.database.longest_match(destination).is_some()
        {
            self.solicit_repeatedly(now, destination, hint.from, None);
        }

        // The rest speaks of the sender's own site, so the sender must be of it.
        let source = Eid::host(hint.iid, hint.source);
        let Some(site) = self.cache.longest_match(source).map(|entry| &entry.mapping) else {
            return;
        };
        if site.action.is_some() || !site.locators.iter().any(|it| it.address == hint.from) {
            return;
        }
        let cached = site.version.unwrap_or(0);
        if versions.is_some_and(|((theirs, _), _)| is_newer(theirs, cached)) {
            // The bits would be numbered by a mapping that we do not have yet.
            let doubted = site.eid;
            if self.solicitations.allows_within(now, doubted) {
                self.obey(now, source, doubted);
            }
            return;
        }
        if let Some(bits) = hint.status_bits.filter(|_| enabled.status_bits) {
            let numbered = site.locators.iter().take(STATUS_BITS).map(|locator| locator.address);
            for (ordinal, rloc) in numbered.enumerate().collect::<Vec<_>>() {
                self.handle_status(now, rloc, bits >> ordinal & 1 == 1);
            }
        }
    }

    /// A locator that is said to have changed is probed at once. If it is said to be down, that
    /// one probe decides.
    fn handle_status(&mut self, now: Instant, rloc: Rloc, is_up: bool) {
        self.hinting.checked.expire(now);
        let Some(peer) = self.peers.table.get_mut(&rloc) else { return };
        if is_up != (peer.verdict == Verdict::Down) || self.hinting.checked.contains(&rloc) {
            return;
        }
        peer.is_suspect |= !is_up;
        self.hinting.checked.insert(rloc, now + 2 * RETRY, ());
        // A probe that is under way must have its time.
        if is_up || peer.misses == 0 {
            self.peers.table.reschedule(&rloc, now);
        }
    }

    fn handle_nonce(&mut self, now: Instant, from: Rloc, nonce: Nonce) {
        if nonce.wants_echo {
            // Our own request has to wait (RFC 9300 §10.1).
            if self.peers.table.contains(&from) {
                self.carry(now, from, Nonce { wants_echo: false, ..nonce });
            }
        } else if let Some(nonces) = self.hinting.nonces.get_mut(&from)
            && nonces.requested.take_if(|requested| *requested == nonce.value).is_some()
        {
            self.out.count(Counter::NoncesEchoed);
            self.note_alive(now, from);
        }
    }

    /// Lets the tunnel itself speak for a locator that has missed a probe.
    pub(super) fn request_echo(&mut self, now: Instant, rloc: Rloc) {
        let echoes = self.peers.table.get(&rloc).is_some_and(|peer| peer.echoes);
        let is_busy = self.hinting.nonces.get(&rloc).is_some_and(|nonces| {
            nonces.requested.is_some() || nonces.carried.is_some_and(|nonce| !nonce.wants_echo)
        });
        if self.settings.hints.echo_nonce && echoes && !is_busy {
            let value = self.random.random_range(1..1 << 24);
            self.carry(now, rloc, Nonce { value, wants_echo: true });
        }
    }

    fn carry(&mut self, now: Instant, rloc: Rloc, nonce: Nonce) {
        let table = &mut self.hinting.nonces;
        if !table.has_room_for(&rloc)
            || table.get(&rloc).is_some_and(|it| it.carried == Some(nonce))
        {
            return;
        }
        let earlier = table.remove(&rloc).and_then(|nonces| nonces.requested);
        let requested = nonce.wants_echo.then_some(nonce.value).or(earlier);
        table.insert(rloc, now + NONCE_TIME, Nonces { requested, carried: Some(nonce) });
        self.out.command(Command::Nonce { rloc, nonce: Some(nonce) });
    }

    pub(crate) fn tend_hints(&mut self, now: Instant) {
        while let Some((rloc, _)) = self.hinting.nonces.pop_due(now) {
            self.out.command(Command::Nonce { rloc, nonce: None });
        }
        while self.hinting.renumbering.pop_due(now).is_some() {
            self.hinting.is_outdated = true;
        }
        if self.link != Link::Synced || !std::mem::take(&mut self.hinting.is_outdated) {
            return;
        }
        self.hinting.told.retain(|iid, _| self.settings.vrfs.contains_key(iid));
        for (&iid, vrf) in &self.settings.vrfs {
            let enabled = self.settings.hints_in(iid);
            if enabled == Hints::default() && !self.hinting.told.contains_key(&iid) {
                continue;
            }
            // Without `locators` we cannot know which other nodes the mapping lists.
            let reports = enabled.status_bits
                && !vrf.locators.is_empty()
                && !self.hinting.renumbering.contains(&iid);
            let status_bits = reports.then(|| self.status_bits(&self.site_locators(iid)));
            let version = enabled.map_version;
            if self.hinting.told.insert(iid, (status_bits, version)) != Some((status_bits, version))
            {
                self.out.command(Command::SiteStatus { iid, status_bits, version });
            }
        }
    }

    fn status_bits(&self, site: &[Locator]) -> u32 {
        let numbered = site.iter().take(STATUS_BITS).enumerate();
        numbered.map(|(ordinal, it)| u32::from(!self.peers.is_down(it.address)) << ordinal).sum()
    }
}
