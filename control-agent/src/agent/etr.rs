//! Map-Requests that come to us: lookups, probes and solicitations.

use std::time::Instant;

use xtr_model::lisp::{Route, decode_eid, is_replication_list, reply_route};
use xtr_wire::control::{MapReply, MapRequest, Message, Prefix, Record};

use super::{Agent, Counter};

/// Map-Replies a second, unless `request-rate` is higher.
pub const LEAST_REPLY_RATE: u32 = 1000;
/// Senders must ask for one. The bound keeps a reply from being far larger than its request.
const MAX_RECORDS: usize = 8;

impl Agent {
    pub(super) fn handle_request(
        &mut self,
        now: Instant,
        arrived: Route,
        request: &MapRequest,
        reply_port: u16,
    ) {
        if request.solicit {
            self.handle_solicitation(now, arrived.peer.ip(), request);
        } else {
            self.out.count(Counter::RequestsReceived);
        }
        if request.dont_reply || request.solicit && !request.probe {
            return;
        }
        let answerable = request.eids.iter().filter_map(|asked| self.record_for(asked));
        let mut records: Vec<_> = answerable.take(MAX_RECORDS).collect();
        if records.is_empty() {
            return self.out.count(Counter::IgnoredNotOurs);
        }
        let Some(route) = reply_route(request, &arrived, &self.rlocs, reply_port) else {
            return self.out.count(Counter::IgnoredNoItrRloc);
        };
        if !self.reply_rate.take(now) {
            return self.out.count(Counter::IgnoredRateLimit);
        }
        for locator in records.iter_mut().flat_map(|record| &mut record.locators) {
            locator.probed = request.probe && locator.address.ip() == Some(arrived.local);
        }
        let MapRequest { probe, nonce, .. } = *request;
        let reply = MapReply { probe, nonce, records, ..MapReply::default() };
        self.out.send(Counter::RepliesSent, route, Message::Reply(reply).to_bytes());
    }

    fn record_for(&self, asked: &Prefix) -> Option<Record> {
        let asked = decode_eid(asked).filter(|&eid| !is_replication_list(eid))?;
        let eid = self.database.longest_match(asked).filter(|&eid| !self.mobility.is_held(eid))?;
        Some(self.own_record(eid, self.database.eids.get(&eid)?.mac))
    }
}
