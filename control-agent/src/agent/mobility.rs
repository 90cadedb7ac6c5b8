//! Hosts that move: the away table, Solicit-Map-Requests and duplicates
//! (draft-ietf-lisp-eid-mobility §4.2.4 and §5.2.4).

use std::time::{Duration, Instant};

use tracing::{info, warn};
use xtr_model::channel::Command;
use xtr_model::lisp::{
    Timed, TokenBucket, decode_eid, decode_host, encode_eid, first_host, solicitation,
};
use xtr_model::{Eid, EidAddress, Rloc};
use xtr_wire::control::{MapRequest, Message};

use super::answers::Answer;
use super::requests::Cause;
use super::{Agent, Counter};

/// The limit of each table here.
const MAX_HOSTS: usize = 65_536;
/// An away entry lasts as long as others may cache the old place, within these bounds.
const AWAY_MINUTES: (u32, u32) = (3, 1440);

const DUPLICATE_MOVES: usize = 5;
const DUPLICATE_WINDOW: Duration = Duration::from_secs(180);
const DUPLICATE_HOLD: Duration = Duration::from_secs(60);

/// Between SMRs about one move to one ITR.
const SOLICIT_INTERVAL: Duration = Duration::from_secs(1);
const SOLICITATIONS_PER_SECOND: u32 = 1000;
/// We obey this many SMRs about an EID at once, and then one each [`OBEY_INTERVAL`] (RFC 9301
/// §6.1). A move can cause three: when the port goes down, when the host registers again, and
/// when the old node hears of it.
const OBEY_BURST: u32 = 3 * DUPLICATE_MOVES as u32;
const OBEY_INTERVAL: Duration = Duration::from_secs(3);
/// Longer than a server goes on repeating a Map-Notify.
const NEWS_MEMORY: Duration = Duration::from_mins(5);

pub struct Away {
    pub rlocs: Vec<Rloc>,
    /// Tells this absence from the host's earlier ones.
    serial: u64,
}

pub struct Mobility {
    pub away: Timed<Eid, Away>,
    departures: u64,
    /// When each host last left or came back.
    moves: Timed<Eid, Vec<Instant>>,
    held: Timed<Eid>,
    heard: Timed<(Eid, u64)>,
    /// When an ITR was last solicited about a host, and for which of its moves.
    solicited: Timed<(Eid, Rloc), (Instant, Option<u64>)>,
    solicit_rate: TokenBucket,
    obeyed: Timed<Eid, TokenBucket>,
}

impl Mobility {
    pub fn new(now: Instant) -> Self {
        let rate = SOLICITATIONS_PER_SECOND;
        Self {
            away: Timed::with_limit(MAX_HOSTS),
            departures: 0,
            moves: Timed::with_limit(MAX_HOSTS),
            held: Timed::with_limit(MAX_HOSTS),
            heard: Timed::with_limit(MAX_HOSTS),
            solicited: Timed::with_limit(MAX_HOSTS),
            solicit_rate: TokenBucket::per_second(now, rate, rate),
            obeyed: Timed::with_limit(MAX_HOSTS),
        }
    }

    pub fn is_held(&self, eid: Eid) -> bool {
        self.held.contains(&eid)
    }

    /// False for a Map-Notify that we have acted on: the host may have come back since.
    pub fn is_news(&mut self, now: Instant, eid: Eid, nonce: u64) -> bool {
        let repeated = nonce != 0 && self.heard.contains(&(eid, nonce));
        self.heard.insert((eid, nonce), now + NEWS_MEMORY, ());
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
    pub(super) fn handle_arrival(&mut self, now: Instant, eid: Eid) {
        if self.mobility.away.remove(&eid).is_some() {
            info!("{eid} has come back");
            self.out.command(Command::ClearAway(eid));
            self.count_move(now, eid);
        }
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
             this address, or for a loop between sites"
        );
        if let Some((released, ())) = self.mobility.held.insert(eid, now + DUPLICATE_HOLD, ()) {
            self.register(released);
        }
    }

    pub(super) fn age_mobility(&mut self, now: Instant) {
        while let Some((eid, _)) = self.mobility.away.pop_due(now) {
            self.out.command(Command::ClearAway(eid));
        }
        while let Some((eid, ())) = self.mobility.held.pop_due(now) {
            info!("{eid} is no longer held as a duplicate");
            self.register(eid);
        }
        let Mobility { moves, heard, solicited, obeyed, .. } = &mut self.mobility;
        moves.expire(now);
        heard.expire(now);
        solicited.expire(now);
        obeyed.expire(now);
    }

    /// `itr` sent us a packet for a host that is not here.
    pub(super) fn handle_away_hit(&mut self, now: Instant, eid: Eid, itr: Rloc) {
        let away = self.mobility.away.get(&eid).map(|away| away.serial);
        let ours = away.is_none() && self.database.longest_match(eid).is_some();
        if ours || !self.settings.has_mapping_system {
            return;
        }
        let last = self.mobility.solicited.get(&(eid, itr));
        let last = last.filter(|(_, about)| *about == away).map(|(sent, _)| *sent);
        if last.is_some_and(|sent| now < sent + SOLICIT_INTERVAL) {
            return;
        }
        if !self.mobility.solicit_rate.take(now) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        let Some(route) = self.out.route(now, &self.rlocs, itr) else { return };
        self.mobility.solicited.insert((eid, itr), now + 10 * SOLICIT_INTERVAL, (now, away));
        let mac_afi = self.settings.mac_afi;
        let request = solicitation(eid, route.local, rand::random(), mac_afi);
        // An ITR that ignored the first may be Open Overlay Router. It reads the source EID as
        // the one that changed, and wants one of its own in the record.
        let ignored = last.is_some() && matches!(eid.address, EidAddress::Ip(_));
        let second = self.cache.eid_behind(eid.iid, itr).filter(|_| ignored).map(|theirs| {
            MapRequest { eids: vec![encode_eid(theirs, mac_afi)], ..request.clone() }
        });
        for request in [request].into_iter().chain(second) {
            self.out.send(Counter::SolicitationsSent, route, Message::Request(request).to_bytes());
        }
    }

    /// An SMR proves nothing, so all it can do is make us ask the resolver.
    pub(super) fn handle_solicitation(&mut self, now: Instant, from: Rloc, request: &MapRequest) {
        self.out.count(Counter::SolicitationsReceived);
        // Senders differ in where they name the EID that changed.
        let in_record = request.eids.first().and_then(decode_eid).map(first_host);
        let as_source = decode_host(&request.source_eid).filter(|&eid| Some(eid) != in_record);
        let mut outcome = Some(Counter::IgnoredNotCached);
        for eid in in_record.into_iter().chain(as_source) {
            let Some(cached) = self.cache.longest_match(eid).map(|entry| &entry.mapping) else {
                continue;
            };
            let doubted = cached.eid;
            // Within a subnet of ours, only a host that we know to be elsewhere can be meant.
            if self.database.longest_match(eid).is_some_and(|own| own == eid || doubted != eid) {
                continue;
            }
            outcome = None;
            // Each node that we flood an unknown MAC to says that it is not there. Those must
            // not use up the allowance for the SMR which says that it has turned up.
            if cached.action.is_some() && !self.is_mapping_system(from) {
                self.recheck(now, eid, None);
            } else {
                self.obey(now, eid, doubted);
            }
        }
        outcome.into_iter().for_each(|counter| self.out.count(counter));
    }

    fn obey(&mut self, now: Instant, eid: Eid, doubted: Eid) {
        let bucket = self.mobility.obeyed.remove(&eid);
        let mut bucket = bucket.unwrap_or(TokenBucket::new(now, OBEY_INTERVAL, OBEY_BURST));
        if bucket.take(now) {
            self.ask(now, eid, None, Cause::Solicited(doubted));
        } else {
            // Put off rather than lost: there may be no other SMR.
            self.out.count(Counter::IgnoredRateLimit);
            self.requests.rest_until(eid, now + OBEY_INTERVAL);
            self.ask(now, eid, None, Cause::Refresh(doubted));
        }
        self.mobility.obeyed.insert(eid, now + OBEY_INTERVAL * OBEY_BURST, bucket);
    }

    fn is_mapping_system(&self, address: Rloc) -> bool {
        self.settings.resolvers.contains(&address)
            || self.registrars.iter().any(|registrar| registrar.server.address == address)
    }
}
