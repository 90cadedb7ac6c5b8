//! What the server says of an EID: which registration applies, and for how wide a prefix.

use ipnet::IpNet;
use xtr_lisp::encode_eid;
use xtr_model::Eid;
use xtr_wire::control::{Action, MacAfi, Record};

use super::flows::joined;
use crate::server::Server;

/// RFC 9301 §8.3: for an EID that a site may yet register, and for one that none can.
pub const UNREGISTERED_TTL_MINUTES: u32 = 1;
const OUTSIDE_TTL_MINUTES: u32 = 15;

pub struct Answer {
    pub record: Record,
    /// The record's EID: the widest that can be answered alike without hiding anything.
    pub scope: Eid,
    /// The registration that applies.
    pub registered: Option<Eid>,
    /// A site may register something better at any moment.
    pub provisional: bool,
}

struct Finding {
    scope: Eid,
    registered: Option<Eid>,
    provisional: bool,
}

impl Server {
    pub(crate) fn answer(&self, asked: Eid, mac_afi: MacAfi) -> Answer {
        let Finding { scope, registered, provisional } = match asked.halves() {
            _ if asked.is_group() => {
                Finding { scope: asked, registered: Some(asked), provisional: false }
            }
            Some((source, destination)) => {
                self.find_flow(source.first_host(), destination.first_host())
            }
            None => self.find(asked),
        };
        let record = registered.and_then(|eid| self.registry.record(eid, mac_afi));
        let mut record = match record {
            Some(record) if registered == Some(scope) => record,
            wider => Record {
                eid: encode_eid(scope, mac_afi),
                ..wider.unwrap_or_else(|| self.negative(asked))
            },
        };
        if provisional {
            record.ttl_minutes = UNREGISTERED_TTL_MINUTES;
        }
        Answer { record, scope, registered, provisional }
    }

    fn find(&self, asked: Eid) -> Finding {
        // Caching such a prefix would keep an ITR from asking for something inside it.
        let hides = |prefix| {
            self.registry.prefixes.has_more_specific(prefix)
                || self.sites.ranges.has_more_specific(prefix)
                || self.silent.subnets.has_more_specific(prefix)
        };
        let eid = if hides(asked) { asked.first_host() } else { asked };
        let registered = self.registry.longest_match(eid);
        if registered == Some(eid) {
            return Finding { registered, scope: eid, provisional: false };
        }
        if registered.is_some_and(|subnet| self.is_shared(subnet)) {
            return Finding { registered: None, scope: eid, provisional: true };
        }
        let provisional = match (registered, self.sites.ranges.longest_match(eid)) {
            (Some(registered), Some(range)) => !range.covers(&registered),
            (None, Some(_)) => true,
            (_, None) => self.sites.is_bridged(eid.iid),
        };
        // Each host of a node's subnet must be asked for, or a silent one would never be sought.
        let subnet = self.silent.subnets.longest_match(eid).zip(registered);
        let provisional = provisional || subnet.is_some_and(|(subnet, it)| !subnet.covers(&it));
        let scope = if provisional { eid } else { widen(eid, registered, hides) };
        Finding { registered, scope, provisional }
    }

    /// A flow goes before any plain prefix. Where flows are registered, the answer is a flow too,
    /// so that a packet from another source still misses.
    fn find_flow(&self, source: Eid, destination: Eid) -> Finding {
        let flows = &self.registry.flows;
        let nearest = flows.destinations.longest_match(destination);
        let alike = widen(destination, nearest, |to| flows.destinations.has_more_specific(to));
        let matched = flows.covering(source, destination).last();
        let mut finding = match matched {
            Some(_) => Finding { scope: alike, registered: matched, provisional: false },
            None => self.find(destination),
        };
        if finding.scope.covers(&alike) {
            finding.scope = alike;
        }
        if nearest.is_some() {
            let bound = matched.and_then(Eid::halves).map(|(source, _)| source);
            let from = widen(source, bound, |from| flows.splits(from, destination));
            finding.scope = joined(from, finding.scope);
        }
        finding
    }

    fn negative(&self, eid: Eid) -> Record {
        let (action, ttl_minutes) = match eid.ip_prefix() {
            _ if eid.is_group() => (Action::DROP, UNREGISTERED_TTL_MINUTES),
            // A binding: draft-ietf-lisp-eid-mobility §5.3.3 and §5.2.6.
            Some(_) if self.sites.is_bridged(eid.iid) => (Action::NONE, OUTSIDE_TTL_MINUTES),
            _ => (Action::NATIVE_FORWARD, OUTSIDE_TTL_MINUTES),
        };
        Record { ttl_minutes, action, ..Record::default() }
    }
}

/// The widest prefix around `eid`, and within `bound`, that `hides` nothing.
fn widen(eid: Eid, bound: Option<Eid>, hides: impl Fn(Eid) -> bool) -> Eid {
    let Some(prefix) = eid.ip_prefix() else { return eid };
    let mut shortest = bound.and_then(Eid::ip_prefix).map_or(0, |bound| bound.prefix_len());
    let cut = |length| Eid::prefix(eid.iid, IpNet::new(prefix.addr(), length).unwrap_or(prefix));
    let mut safe = prefix.prefix_len();
    while shortest < safe {
        let middle = shortest.midpoint(safe);
        if hides(cut(middle)) {
            shortest = middle + 1;
        } else {
            safe = middle;
        }
    }
    cut(safe)
}
