//! Which resolver is asked: the first that answers among those for the EID.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::info;
use xtr_lisp::source_for;
use xtr_model::config::{MappingSystem, Scope};
use xtr_model::{Eid, Rloc};
use xtr_wire::control::PORT;

use crate::agent::servers::health::{Health, Trouble};
use crate::agent::servers::scopes::{closeness, confine};

/// Between checks of a resolver that was passed over.
const CHECK_INTERVAL: Duration = Duration::from_secs(3);
const MISSES_OF_A_SILENT_ONE: u32 = 3;

pub struct Resolver {
    pub address: IpAddr,
    /// Without any, it has what no other's scopes hold.
    scopes: Option<Vec<Scope>>,
    pub health: Health,
    /// Requests since its last answer that got none.
    missed: u32,
    /// The nonce of a request that only shows whether it is back, and when it was sent.
    check: Option<(u64, Instant)>,
    /// Why its last answer was refused.
    pub refusal: Option<String>,
}

#[derive(Default)]
pub struct Resolvers(Vec<Resolver>);

impl Resolver {
    pub fn trouble(&self, rlocs: &[Rloc], lisp_sec: bool) -> Option<Trouble> {
        let key = if lisp_sec { ", and that it has the `key` of [mapping.resolver]" } else { "" };
        let silent = || {
            Trouble::Silent(format!(
                "it does not answer; check that a Map-Resolver runs there, that it can reach this \
                 node's RLOC on UDP port {PORT}{key}"
            ))
        };
        (self.health.unreachable(self.address, rlocs))
            .or_else(|| self.refusal.clone().map(Trouble::Rejecting))
            .or_else(|| (self.missed >= MISSES_OF_A_SILENT_ONE).then(silent))
    }
}

impl Resolvers {
    /// Keeps what is known of those that stay.
    pub fn set(&mut self, mapping: Option<&MappingSystem>) {
        let mut known = std::mem::take(&mut self.0);
        let Some(mapping) = mapping else { return };
        for &address in &mapping.resolvers {
            let server = mapping.servers.iter().find(|server| server.address == address);
            let scopes = server.and_then(|server| server.resolve.clone());
            let old = known.extract_if(.., |old| old.address == address).next();
            let (health, missed) = old.map(|old| (old.health, old.missed)).unwrap_or_default();
            self.0.push(Resolver { address, scopes, health, missed, check: None, refusal: None });
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Resolver> {
        self.0.iter()
    }

    pub fn get(&self, address: IpAddr) -> Option<&Resolver> {
        self.iter().find(|resolver| resolver.address == address)
    }

    pub fn get_mut(&mut self, address: IpAddr) -> Option<&mut Resolver> {
        self.0.iter_mut().find(|resolver| resolver.address == address)
    }

    pub fn health_of(&mut self, address: IpAddr) -> Option<&mut Health> {
        self.get_mut(address).map(|resolver| &mut resolver.health)
    }

    /// Those whose scopes hold `eid` most closely, in the order of the file.
    fn for_eid(&self, eid: Eid) -> impl Iterator<Item = &Resolver> + Clone {
        let fit = move |resolver: &Resolver| match &resolver.scopes {
            Some(scopes) => closeness(scopes, eid),
            None => Some(0),
        };
        let best = self.iter().filter_map(fit).max();
        self.0.iter().filter(move |resolver| best.is_some() && fit(resolver) == best)
    }

    pub fn serving(&self, eid: Eid) -> impl Iterator<Item = IpAddr> {
        self.for_eid(eid).map(|resolver| resolver.address)
    }

    pub fn serve(&self, eid: Eid) -> bool {
        self.for_eid(eid).next().is_some()
    }

    pub fn are_silent_about(&self, eid: Eid) -> bool {
        self.for_eid(eid).all(|resolver| resolver.missed >= MISSES_OF_A_SILENT_ONE)
    }

    /// A retry goes to the one after `tried`.
    pub fn pick(&self, eid: Eid, tried: Option<IpAddr>, rlocs: &[Rloc]) -> Option<IpAddr> {
        let usable = self.for_eid(eid).filter(|one| source_for(rlocs, one.address).is_some());
        let next = tried.and_then(|tried| {
            usable.clone().chain(usable.clone()).skip_while(|one| one.address != tried).nth(1)
        });
        let best = || usable.min_by_key(|one| one.missed).or_else(|| self.for_eid(eid).next());
        next.or_else(best).map(|resolver| resolver.address)
    }

    /// A resolver that was passed over for `chosen`, and is due for a check with `nonce`.
    pub fn start_check(
        &mut self,
        now: Instant,
        eid: Eid,
        chosen: IpAddr,
        nonce: u64,
    ) -> Option<IpAddr> {
        let is_due = |one: &&Resolver| {
            let rested = one.check.is_none_or(|(_, sent)| now >= sent + CHECK_INTERVAL);
            one.missed > 0 && one.address != chosen && rested
        };
        let address = self.for_eid(eid).find(is_due)?.address;
        let resolver = self.get_mut(address)?;
        if resolver.check.replace((nonce, now)).is_some() {
            resolver.missed = resolver.missed.saturating_add(1);
        }
        Some(address)
    }

    /// Whether `nonce` was that of a check.
    pub fn end_check(&mut self, now: Instant, nonce: u64) -> bool {
        let checked = self.iter().find_map(|one| {
            one.check.filter(|check| check.0 == nonce).map(|(_, sent)| (one.address, sent))
        });
        checked.inspect(|&(address, sent)| self.answered(now, address, Some(sent))).is_some()
    }

    pub fn answered(&mut self, now: Instant, address: IpAddr, asked: Option<Instant>) {
        let Some(resolver) = self.get_mut(address) else { return };
        if std::mem::take(&mut resolver.missed) >= MISSES_OF_A_SILENT_ONE {
            info!("Map-Resolver {address} answers again");
        }
        (resolver.check, resolver.refusal) = (None, None);
        resolver.health.answered(now, asked);
    }

    /// A request of the moment `asked` got no answer. That says nothing if a later one did.
    pub fn missed(&mut self, address: IpAddr, asked: Instant) {
        if let Some(resolver) = self.get_mut(address)
            && resolver.health.last_answer.is_none_or(|answered| answered <= asked)
        {
            resolver.missed = resolver.missed.saturating_add(1);
        }
    }

    pub fn confine(&self, answer: Eid, asked: Eid) -> Eid {
        confine(answer, asked, self.iter().filter_map(|one| one.scopes.as_ref()).flatten())
    }
}
