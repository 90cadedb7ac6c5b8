//! Map-Request: answering it, or passing it to the ETR.

use std::net::SocketAddr;
use std::time::Instant;

use ipnet::IpNet;
use xtr_model::lisp::{
    Route, decode_eid, encode_eid, first_host, is_replication_list, mac_afi_of, reply_route,
    rlocs_in, source_for,
};
use xtr_model::{Eid, EidAddress};
use xtr_wire::control::{Action, Encapsulated, MapReply, Message, PORT, Record};

use crate::server::Server;

/// RFC 9301 §8.3: for an EID that a site may yet register, and for one that none can.
const UNREGISTERED_TTL_MINUTES: u32 = 1;
const OUTSIDE_TTL_MINUTES: u32 = 15;

/// What is true of an EID.
struct Finding {
    /// The registration that applies.
    registered: Option<Eid>,
    /// The widest prefix that can be answered alike without hiding anything.
    scope: Eid,
    /// A site may register something better at any moment.
    provisional: bool,
}

impl Server {
    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        arrived: Route,
        ecm: &Encapsulated,
        bytes: &[u8],
    ) {
        let request = match Message::parse(&ecm.payload) {
            Ok(Message::Request(request)) if !request.probe && !request.solicit => request,
            Ok(_) => return self.count("ignored-unexpected"),
            Err(_) => return self.count("ignored-malformed"),
        };
        let Some(back) = reply_route(&request, &arrived, &self.listen, ecm.source.port()) else {
            return self.count("ignored-no-itr-rloc");
        };
        let mut records = Vec::new();
        for asked in &request.eids {
            let Some(eid) = decode_eid(asked) else { continue };
            let mac_afi = mac_afi_of(&asked.address);
            let finding = self.find(eid);
            // Passing on a request for several EIDs would make the ITR expect several replies.
            if let (Some(etr), 1) = (self.etr_for(&finding, arrived), request.eids.len()) {
                return self.send("requests-forwarded", etr, bytes.to_vec());
            }
            let registered = finding.registered.and_then(|eid| self.registry.record(eid, mac_afi));
            let mut record = registered.unwrap_or_else(|| self.negative(eid));
            record.eid = encode_eid(finding.scope, mac_afi);
            if finding.provisional {
                record.ttl_minutes = UNREGISTERED_TTL_MINUTES;
                // Any other port is a one-off query.
                if back.peer.port() == PORT {
                    self.waiters.add(now, finding.scope, back, mac_afi);
                }
            }
            records.push(record);
        }
        let counter = match records.first() {
            None => return self.count("ignored-eid-kind"),
            Some(record) if record.locators.is_empty() => "negative-replies",
            Some(_) => "proxy-replies",
        };
        let reply = MapReply { nonce: request.nonce, records, ..MapReply::default() };
        self.send(counter, back, Message::Reply(reply).to_bytes());
    }

    fn find(&self, asked: Eid) -> Finding {
        let eid = if self.hides_something(asked) { first_host(asked) } else { asked };
        let registered = self.registry.longest_match(eid);
        if registered == Some(eid) {
            return Finding { registered, scope: eid, provisional: false };
        }
        let provisional = match (registered, self.sites.ranges.longest_match(eid)) {
            (Some(registered), Some(range)) => !range.covers(&registered),
            (None, Some(_)) => true,
            (_, None) => self.sites.is_bridged(eid.iid),
        };
        let scope = if provisional { eid } else { self.widen(eid, registered) };
        Finding { registered, scope, provisional }
    }

    /// Whether caching `prefix` would keep an ITR from asking for something inside it.
    fn hides_something(&self, prefix: Eid) -> bool {
        self.registry.prefixes.has_more_specific(prefix)
            || self.sites.ranges.has_more_specific(prefix)
    }

    /// The widest prefix around `eid`, and within `bound`, that hides nothing.
    fn widen(&self, eid: Eid, bound: Option<Eid>) -> Eid {
        let EidAddress::Ip(prefix) = eid.address else { return eid };
        let mut shortest = match bound.map(|bound| bound.address) {
            Some(EidAddress::Ip(bound)) => bound.prefix_len(),
            _ => 0,
        };
        let cut =
            |length| Eid::prefix(eid.iid, IpNet::new(prefix.addr(), length).unwrap_or(prefix));
        let mut safe = prefix.prefix_len();
        while shortest < safe {
            let middle = shortest.midpoint(safe);
            if self.hides_something(cut(middle)) {
                shortest = middle + 1;
            } else {
                safe = middle;
            }
        }
        cut(safe)
    }

    /// The ETR that should answer, unless the server must do so itself.
    fn etr_for(&self, finding: &Finding, arrived: Route) -> Option<Route> {
        // An ETR would answer with its whole prefix, knowing nothing of the holes in it.
        let eid = finding.registered.filter(|&eid| eid == finding.scope)?;
        let registrants = self.registry.registrants(eid);
        if is_replication_list(eid) || registrants.iter().any(|etr| etr.proxy_reply) {
            return None;
        }
        let etr = registrants.last()?;
        let rlocs = rlocs_in(&etr.locators);
        let sender = rlocs.iter().find(|&&rloc| rloc == etr.contact.address());
        let route = sender.into_iter().chain(&rlocs).find_map(|&rloc| {
            let local = source_for(&[etr.contact.route.local], rloc);
            let local = local.or_else(|| source_for(&self.listen, rloc))?;
            Some(Route { local, peer: SocketAddr::new(rloc, PORT) })
        })?;
        // A request sent back where it came from, or to ourselves, could circle for ever.
        let rloc = route.peer.ip();
        (rloc != arrived.peer.ip() && !self.listen.contains(&rloc)).then_some(route)
    }

    fn negative(&self, eid: Eid) -> Record {
        let binding = matches!(eid.address, EidAddress::Ip(_)) && self.sites.is_bridged(eid.iid);
        // draft-ietf-lisp-eid-mobility §5.3.3 and §5.2.6.
        let action = if binding { Action::NONE } else { Action::NATIVE_FORWARD };
        Record { ttl_minutes: OUTSIDE_TTL_MINUTES, action, ..Record::default() }
    }
}
