//! Map-Replies: which records are believed, and what is installed for them.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use xtr_model::lisp::{decode_mapping, first_host, is_replication_list};
use xtr_model::{Eid, Mapping, NegativeAction};
use xtr_wire::control::{MapReply, Record};

use super::requests::Cause;
use super::{Agent, Counter};

const LONGEST_POSITIVE_MINUTES: u32 = 1440;
const LONGEST_NEGATIVE_MINUTES: u32 = 15;
/// For answers that nothing would correct: no SMR follows when an address gets another MAC.
const SHORT_MINUTES: u32 = 1;

pub struct Answer {
    pub mapping: Mapping,
    pub ttl_minutes: u32,
}

impl Answer {
    pub fn decode(record: &Record) -> Option<Self> {
        Some(Self { mapping: decode_mapping(record)?, ttl_minutes: record.ttl_minutes })
    }
}

impl Agent {
    pub(super) fn handle_reply(&mut self, now: Instant, from: IpAddr, reply: &MapReply) {
        let Some(asked) = self.requests.asked_with(reply.nonce).filter(|_| !reply.probe) else {
            return self.out.count(Counter::IgnoredNonce);
        };
        let mut answers: Vec<_> = reply.records.iter().filter_map(Answer::decode).collect();
        let Some(mut best) = take_best(&mut answers, asked) else {
            let message = format_args!("{from} answered for other EIDs than {asked}");
            return self.out.complain(now, Counter::IgnoredUnrelated, message);
        };
        self.out.count(Counter::RepliesReceived);
        let Some(request) = self.requests.settle(asked) else { return };
        if is_replication_list(asked) {
            return self.handle_list(now, from, best.mapping);
        }
        if self.leads_only_here(&best.mapping) {
            // The host is not here, or it would not have been asked for. The answer is stale, or
            // is a subnet of ours in which the host is unknown.
            let mapping = Mapping::negative(asked, NegativeAction::NativeForward);
            best = Answer { mapping, ttl_minutes: SHORT_MINUTES };
        } else {
            self.add_petrs(&mut best.mapping);
        }

        let Mapping { eid: scope, action, .. } = best.mapping;
        let withdrawn = best.ttl_minutes == 0;
        if scope != asked || withdrawn {
            self.requests.rest(now, asked, !withdrawn);
        }
        // More-specifics go first, so that no packet for them takes the covering mapping.
        for mut inner in answers {
            let eid = inner.mapping.eid;
            if scope.covers(&eid) && scope != eid && !self.leads_only_here(&inner.mapping) {
                self.add_petrs(&mut inner.mapping);
                self.accept(now, inner, first_host(eid));
            }
        }
        self.accept(now, best, asked);
        self.uninstall_hiding(asked, scope);
        // A narrow "no" about a cached prefix shows that the prefix is no longer registered.
        if let Cause::Refresh(doubted) | Cause::Solicited(doubted) = request.cause
            && (action.is_some() || withdrawn)
            && doubted != scope
            && self.cache.entries.get(&doubted).is_some_and(|old| old.mapping.action.is_none())
        {
            self.uninstall(doubted);
        }
    }

    /// Installs an answer, or removes its mapping if the TTL is 0.
    pub(super) fn accept(&mut self, now: Instant, answer: Answer, asked: Eid) {
        let Answer { mut mapping, ttl_minutes } = answer;
        if ttl_minutes == 0 {
            return self.uninstall(mapping.eid);
        }
        mapping.locators.retain(|locator| !self.rlocs.contains(&locator.address));
        let longest = match mapping.action {
            Some(_) => LONGEST_NEGATIVE_MINUTES,
            None if mapping.locators.is_empty() => SHORT_MINUTES,
            None => LONGEST_POSITIVE_MINUTES,
        };
        self.install(now, mapping, asked, Duration::from_mins(ttl_minutes.min(longest).into()));
    }

    fn leads_only_here(&self, mapping: &Mapping) -> bool {
        !mapping.locators.is_empty()
            && mapping.locators.iter().all(|locator| self.rlocs.contains(&locator.address))
    }

    fn add_petrs(&self, mapping: &mut Mapping) {
        // Open Overlay Router says no-action for what lies outside its sites.
        if let Some(NegativeAction::NativeForward | NegativeAction::NoAction) = mapping.action
            && let Some(petrs) = self.settings.petrs.get(&mapping.eid.iid)
        {
            mapping.locators.clone_from(petrs);
        }
    }
}

/// Takes out the longest record that covers `asked`.
fn take_best(answers: &mut Vec<Answer>, asked: Eid) -> Option<Answer> {
    let covering =
        answers.iter().enumerate().filter(|(_, answer)| answer.mapping.eid.covers(&asked));
    // Of nested prefixes, the inner one sorts last.
    if let Some((index, _)) = covering.max_by_key(|(_, answer)| answer.mapping.eid) {
        return Some(answers.swap_remove(index));
    }
    // Open Overlay Router corrupts the prefix of some negative replies. The "no" itself is good.
    let refusal = |answer: &mut Answer| answer.mapping.action.is_some();
    let mut only = answers.pop_if(refusal).filter(|_| answers.is_empty())?;
    only.mapping.eid = asked;
    Some(only)
}
