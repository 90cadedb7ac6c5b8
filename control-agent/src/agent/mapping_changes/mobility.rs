//! Hosts that move: the away table and duplicates
//! (draft-ietf-lisp-eid-mobility §4.2.4 and §5.2.4).

use std::time::{Duration, Instant};

use ahash::AHashSet;
use tracing::{info, warn};
use xtr_lisp::Timed;
use xtr_model::channel::{Command, Filter};
use xtr_model::{Eid, Rloc};

use crate::agent::Agent;
use crate::agent::counters::Counter;
use crate::agent::resolving::answers::Answer;

/// The limit of each table here.
const MAX_HOSTS: usize = 65_536;
/// An away entry lasts as long as others may cache the old place, within these bounds.
const AWAY_MINUTES: (u32, u32) = (3, 1440);

const DUPLICATE_MOVES: usize = 5;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(180);
const DUPLICATE_HOLD: Duration = Duration::from_secs(60);

/// How long a Map-Notify is recognised when it comes again, be it repeated or replayed.
const CHANGE_MEMORY: Duration = Duration::from_hours(24);

pub struct Away {
    pub rlocs: Vec<Rloc>,
    /// Tells this absence from the host's earlier ones.
    serial: u64,
}

pub struct Mobility {
    pub away: Timed<Eid, Away>,
    /// Hosts that went without a word. The server may yet tell us where to.
    lost: Timed<Eid>,
    departures: u64,
    /// When each host last left or came back.
    moves: Timed<Eid, Vec<Instant>>,
    held: Timed<Eid>,
    /// Addresses that the forwarder refuses to a host of ours. It limits their number.
    pub duplicates: AHashSet<Eid>,
    heard: Timed<(Eid, u64)>,
}

impl Mobility {
    pub fn new() -> Self {
        Self {
            away: Timed::with_limit(MAX_HOSTS),
            lost: Timed::with_limit(MAX_HOSTS),
            departures: 0,
            moves: Timed::with_limit(MAX_HOSTS),
            held: Timed::with_limit(MAX_HOSTS),
            duplicates: AHashSet::new(),
            heard: Timed::with_limit(MAX_HOSTS),
        }
    }

    pub fn is_held(&self, eid: Eid) -> bool {
        self.held.contains(&eid)
    }

    pub fn note_lost(&mut self, now: Instant, eid: Eid) {
        self.lost.insert(eid, now + CHANGE_MEMORY, ());
    }

    pub fn was_here(&self, eid: Eid) -> bool {
        self.away.contains(&eid) || self.lost.contains(&eid)
    }

    /// False for a Map-Notify that we have acted on: the host may have come back since.
    pub fn is_new(&mut self, now: Instant, eid: Eid, nonce: u64) -> bool {
        let repeated = nonce != 0 && self.heard.contains(&(eid, nonce));
        self.heard.insert((eid, nonce), now + CHANGE_MEMORY, ());
        !repeated
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.away.next_deadline().into_iter().chain(self.held.next_deadline()).min()
    }
}

impl Agent {
    /// A Map-Server says that a host which is or was ours is at `place`.
    pub(super) fn handle_departure(&mut self, now: Instant, place: Answer) {
        let eid = place.mapping.eid;
        let rlocs: Vec<_> = place.mapping.locators.iter().map(|locator| locator.address).collect();
        self.database.remove(eid);
        self.registrars.iter_mut().for_each(|registrar| registrar.forget(eid));
        self.requests.cancel(eid);
        // The new place first, so that the forwarder can relay from the moment it lets go.
        self.accept(now, place, eid);
        if let Some(away) = self.mobility.away.get_mut(&eid) {
            away.rlocs = rlocs;
            return;
        }
        info!("{eid} has moved to {rlocs:?}");
        self.out.command(Command::Away(eid));
        self.remember_away(now, eid, rlocs);
        self.count_move(now, eid);
    }

    fn remember_away(&mut self, now: Instant, eid: Eid, rlocs: Vec<Rloc>) {
        let minutes = self.settings.ttl_minutes.clamp(AWAY_MINUTES.0, AWAY_MINUTES.1);
        let expires = now + Duration::from_mins(minutes.into());
        self.mobility.departures += 1;
        let away = Away { rlocs, serial: self.mobility.departures };
        if let Some((evicted, _)) = self.mobility.away.insert(eid, expires, away) {
            self.out.command(Command::ClearAway(evicted));
        }
    }

    /// A host has come up here. That is a move only if we saw it leave.
    pub(crate) fn handle_arrival(&mut self, now: Instant, eid: Eid) {
        if self.mobility.away.remove(&eid).is_some() {
            info!("{eid} has come back");
            self.out.command(Command::ClearAway(eid));
            self.count_move(now, eid);
        }
    }

    /// A host that was said to have moved is still here. That brings it no nearer to being held.
    pub(crate) fn handle_defence(&mut self, eid: Eid) {
        if self.mobility.away.remove(&eid).is_some() {
            self.out.command(Command::ClearAway(eid));
            self.out.count(Counter::Moves);
            self.mobility.moves.get_mut(&eid).map(Vec::pop);
        }
        self.register(eid);
    }

    pub(crate) fn handle_duplicate(&mut self, eid: Eid) {
        if self.mobility.duplicates.len() < MAX_HOSTS && self.mobility.duplicates.insert(eid) {
            self.out.count(Counter::Duplicates);
        }
    }

    /// Returns how many were held.
    pub fn lift_holds(&mut self, filter: Filter) -> usize {
        for eid in self.mobility.moves.keys().into_iter().filter(|&eid| filter.keeps(eid)) {
            self.mobility.moves.remove(&eid);
        }
        let held =
            Vec::from_iter(self.mobility.held.keys().into_iter().filter(|&eid| filter.keeps(eid)));
        for &eid in &held {
            self.mobility.held.remove(&eid);
            self.register(eid);
        }
        held.len()
    }

    fn count_move(&mut self, now: Instant, eid: Eid) {
        self.out.count(Counter::Moves);
        if self.mobility.is_held(eid) {
            return;
        }
        let mut moves = self.mobility.moves.remove(&eid).unwrap_or_default();
        moves.retain(|&moved| now - moved < DUPLICATE_WINDOW);
        moves.push(now);
        if moves.len() < DUPLICATE_MOVES {
            self.mobility.moves.insert(eid, now + DUPLICATE_WINDOW, moves);
            return;
        }
        self.out.count(Counter::Duplicates);
        warn!(
            "{eid} is a duplicate: it moved {DUPLICATE_MOVES} times within {DUPLICATE_WINDOW:?}, \
             so this node will not register it for {DUPLICATE_HOLD:?}; look for two hosts with \
             this address, or for a loop between sites. `xtr clear duplicates` lifts that"
        );
        if let Some((released, ())) = self.mobility.held.insert(eid, now + DUPLICATE_HOLD, ()) {
            self.register(released);
        }
    }

    pub(crate) fn age_mobility(&mut self, now: Instant) {
        while let Some((eid, _)) = self.mobility.away.pop_due(now) {
            self.out.command(Command::ClearAway(eid));
        }
        while let Some((eid, ())) = self.mobility.held.pop_due(now) {
            info!("{eid} is no longer held as a duplicate");
            self.register(eid);
        }
        self.mobility.moves.expire(now);
        self.mobility.heard.expire(now);
        self.mobility.lost.expire(now);
    }

    /// `itr` sent us a packet for a host that is not here.
    pub(crate) fn handle_away_hit(&mut self, now: Instant, eid: Eid, itr: Rloc) {
        let away = self.mobility.away.get(&eid).map(|away| away.serial);
        let ours = away.is_none()
            && self.database.longest_match(eid).is_some_and(|own| !self.subnets.is_shared(own));
        if !ours && self.settings.has_mapping_system {
            self.solicit_repeatedly(now, eid, itr, away);
        }
    }
}
