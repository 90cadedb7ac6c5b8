//! Map-Replies: which records are believed, and what is installed for them.

use std::net::IpAddr;
use std::time::Instant;

use xtr_lisp::{cache_lifetime, decode_mapping, has_loop, keep_vouched, names_router, paths_in};
use xtr_model::{Eid, Locator, Mapping, NegativeAction};
use xtr_wire::control::security::verify_reply;
use xtr_wire::control::{MapReply, PathHop, Record};

use super::cache::{Age, Entry};
use super::requests::Cause;
use crate::agent::Agent;
use crate::agent::counters::Counter;

const LONGEST_NEGATIVE_MINUTES: u32 = 15;
/// For answers that nothing might correct: no SMR follows when an address gets another MAC, and
/// not every server announces a group's new members.
const SHORT_MINUTES: u32 = 1;

pub struct Answer {
    pub mapping: Mapping,
    pub ttl_minutes: u32,
    /// Of a binding.
    pub is_router: bool,
}

impl Answer {
    pub fn decode(record: &Record) -> Option<Self> {
        Some(Self {
            mapping: decode_mapping(record)?,
            ttl_minutes: record.ttl_minutes,
            is_router: names_router(record),
        })
    }
}

impl Agent {
    pub(crate) fn handle_reply(
        &mut self,
        now: Instant,
        from: IpAddr,
        reply: MapReply,
        bytes: &[u8],
    ) {
        let Some((asked, request)) = self.requests.asked_with(reply.nonce) else {
            let was_check = self.resolvers.end_check(now, reply.nonce);
            let counter = if was_check { Counter::RepliesReceived } else { Counter::IgnoredNonce };
            return self.out.count(counter);
        };
        let (key, resolver) = (request.one_time_key, request.tried.map_or(from, |tried| tried.0));
        let records = match self.settings.lisp_sec.then(|| verify_reply(bytes, key)) {
            None => reply.records,
            Some(Ok(vouched)) if vouched.etr_cant_sign => {
                let message = format_args!("a node that has {asked} runs without `lisp-sec`");
                self.out.complain(now, Counter::UnsignedSites, message);
                keep_vouched(reply.records, &vouched.prefixes)
            }
            Some(Ok(vouched)) => keep_vouched(reply.records, &vouched.prefixes),
            Some(Err(error)) => {
                let advice = format!(
                    "a Map-Reply from {from} was refused, as {error}; check that it has LISP-SEC"
                );
                self.out.complain(now, Counter::IgnoredSecurity, format_args!("{advice}"));
                return self.note_refusal(resolver, advice);
            }
        };
        if self.take_answer(now, from, asked, &records, self.settings.lisp_sec).is_some() {
            self.out.count(Counter::RepliesReceived);
        }
    }

    pub(crate) fn note_refusal(&mut self, resolver: IpAddr, advice: String) {
        if let Some(resolver) = self.resolvers.get_mut(resolver) {
            resolver.refusal = Some(advice);
        }
    }

    /// Ends the request for `asked` if these records answer it. Returns the EID that they cover.
    pub(super) fn take_answer(
        &mut self,
        now: Instant,
        from: IpAddr,
        asked: Eid,
        records: &[Record],
        is_signed: bool,
    ) -> Option<Eid> {
        let mut answers = self.decode_answers(now, records);
        let best = take_best(&mut answers, asked);
        // A signature is for the prefix as it stands.
        let Some(best) = best.or_else(|| misplaced_no(&mut answers, asked).filter(|_| !is_signed))
        else {
            let message = format_args!("{from} answered for other EIDs than {asked}");
            self.out.complain(now, Counter::IgnoredUnrelated, message);
            return None;
        };
        let request = self.settle(now, asked, from)?;
        if asked.is_flood_list() {
            self.handle_list(now, from, best.mapping);
            return Some(asked);
        }
        if request.cause == Cause::Verify {
            self.handle_verdict(now, asked, records);
            return Some(asked);
        }
        let says_no = best.mapping.action.is_some() || best.ttl_minutes == 0;
        let says_no = says_no || self.leads_only_here(&best.mapping);
        let scope = self.apply(now, asked, best, answers);
        if let Cause::Refresh(doubted) | Cause::Solicited(doubted) = request.cause
            && doubted != scope
            && let Some(old) = self.cache.entries.get_mut(&doubted)
        {
            old.wanted = false;
            // A narrow "no" about a cached prefix shows that the prefix is no longer registered.
            let is_refuted = says_no && old.mapping.action.is_none();
            if is_refuted || old.age != Age::Fresh {
                self.uninstall(now, doubted);
            }
        }
        Some(scope)
    }

    pub(super) fn decode_answers(&mut self, now: Instant, records: &[Record]) -> Vec<Answer> {
        let decode = |record: &Record| {
            let answer = Answer::decode(record)?;
            let is_endless = |path: &&[PathHop]| path.len() > Locator::MAX_HOPS || has_loop(path);
            for _ in paths_in(&record.locators).into_iter().filter(is_endless) {
                self.refuse_path(now, answer.mapping.eid);
            }
            Some(answer)
        };
        records.iter().filter_map(decode).collect()
    }

    /// Installs `best` for `asked`, with those of `others` that lie inside it. Returns the EID
    /// that it is installed as.
    pub(super) fn apply(
        &mut self,
        now: Instant,
        asked: Eid,
        mut best: Answer,
        others: Vec<Answer>,
    ) -> Eid {
        if asked.is_group() {
            // The list of a (*,G) is kept for the (S,G) that was asked (RFC 8378 §8).
            best.mapping.eid = asked;
        } else if self.leads_only_here(&best.mapping) {
            // The host is not here, or it would not have been asked for. The answer is stale, or
            // is a subnet of ours in which the host is unknown.
            best.mapping.eid = asked;
            best.mapping.action = Some(NegativeAction::NativeForward);
            best.ttl_minutes = best.ttl_minutes.min(SHORT_MINUTES);
        } else {
            best.mapping.eid = self.resolvers.confine(best.mapping.eid, asked);
        }
        let (scope, withdrawn) = (best.mapping.eid, best.ttl_minutes == 0);
        if scope != asked || withdrawn {
            self.requests.rest(now, asked, !withdrawn);
        }
        // More-specifics go first, so that no packet for them takes the covering mapping, and it
        // must not outlast them (RFC 9301 §5.5).
        for inner in others.into_iter().filter(|inner| inner.mapping.eid != scope) {
            let minutes = inner.ttl_minutes;
            if self.accept_inside(now, scope, inner) && minutes > 0 {
                best.ttl_minutes = best.ttl_minutes.min(minutes);
            }
        }
        self.accept(now, best, asked);
        self.uninstall_hiding(now, asked, scope);
        scope
    }

    pub(super) fn accept_inside(&mut self, now: Instant, scope: Eid, inner: Answer) -> bool {
        let eid = inner.mapping.eid;
        let wanted = scope.covers(&eid) && !self.leads_only_here(&inner.mapping);
        if wanted {
            self.accept(now, inner, eid.first_host());
        }
        wanted
    }

    /// Installs an answer, or removes its mapping if the TTL is 0.
    pub(crate) fn accept(&mut self, now: Instant, answer: Answer, asked: Eid) {
        let Answer { mut mapping, ttl_minutes, is_router } = answer;
        if ttl_minutes == 0 {
            return self.uninstall(now, mapping.eid);
        }
        let is_ours = |locator: &mut Locator| self.rlocs.contains(&locator.address);
        let ends_here: Vec<_> = mapping.locators.extract_if(.., is_ours).collect();
        if ends_here.iter().any(|own| own.path.is_empty()) && self.is_border_for(mapping.eid) {
            // Another border would hand the packet back to the router that gave it to us.
            mapping.locators.clear();
        }
        if ends_here.is_empty() && leaves_the_fabric(&mapping) {
            mapping.locators = self.settings.petrs(mapping.eid.iid);
        }
        let longest = match mapping.action {
            _ if mapping.eid.is_group() => SHORT_MINUTES,
            Some(_) => LONGEST_NEGATIVE_MINUTES,
            None if mapping.locators.is_empty() => SHORT_MINUTES,
            None => ttl_minutes,
        };
        let ttl = cache_lifetime(ttl_minutes.min(longest));
        self.install(now, Entry { ends_here, is_router, ..Entry::new(now, mapping, asked, ttl) });
    }

    /// A subnet of our own is different: its other nodes have hosts that we do not.
    fn is_border_for(&self, prefix: Eid) -> bool {
        let is_ip_prefix = prefix.ip_prefix().is_some() && !prefix.is_host();
        let own = self.database.longest_match(prefix).filter(|_| is_ip_prefix);
        own.is_some_and(|own| !self.settings.subnets.contains(&own))
    }

    fn leads_only_here(&self, mapping: &Mapping) -> bool {
        !mapping.locators.is_empty()
            && mapping.locators.iter().all(|locator| self.rlocs.contains(&locator.address))
    }
}

/// Whether its traffic is for the PETRs. Open Overlay Router says no-action for what lies outside
/// its sites.
pub fn leaves_the_fabric(mapping: &Mapping) -> bool {
    matches!(mapping.action, Some(NegativeAction::NativeForward | NegativeAction::NoAction))
        && !mapping.eid.is_group()
}

/// Takes out the longest record that covers `asked`.
pub fn take_best(answers: &mut Vec<Answer>, asked: Eid) -> Option<Answer> {
    let covering =
        answers.iter().enumerate().filter(|(_, answer)| answer.mapping.eid.covers(&asked));
    // Of nested prefixes, the inner one sorts last.
    let (index, _) = covering.max_by_key(|(_, answer)| answer.mapping.eid)?;
    Some(answers.swap_remove(index))
}

/// Open Overlay Router corrupts the prefix of some negative replies. The "no" itself is good.
fn misplaced_no(answers: &mut Vec<Answer>, asked: Eid) -> Option<Answer> {
    let refusal = |answer: &mut Answer| answer.mapping.action.is_some();
    let mut only = answers.pop_if(refusal).filter(|_| answers.is_empty())?;
    only.mapping.eid = asked;
    Some(only)
}
