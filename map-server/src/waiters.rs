//! ITRs that were told "not registered", and are solicited once that stops being true.

use std::time::{Duration, Instant};

use xtr_model::Eid;
use xtr_model::lisp::{PrefixIndex, Route, Timed, solicitation};
use xtr_wire::control::{MacAfi, Message};

use crate::server::Server;

const MAX_EIDS: usize = 65_536;
const MAX_ITRS_PER_EID: usize = 32;
const MAX_EIDS_PER_REGISTRATION: usize = 1024;
/// As long as the answer that they hold.
const PATIENCE: Duration = Duration::from_mins(1);

pub struct Waiters {
    itrs: Timed<Eid, Vec<(Route, MacAfi)>>,
    prefixes: PrefixIndex,
}

impl Waiters {
    pub fn new() -> Self {
        Self { itrs: Timed::with_limit(MAX_EIDS), prefixes: PrefixIndex::default() }
    }

    /// An ITR for which there is no room just waits for its answer to expire.
    pub fn add(&mut self, now: Instant, eid: Eid, itr: Route, mac_afi: MacAfi) {
        if self.itrs.has_room_for(&eid) {
            let mut itrs = self.itrs.remove(&eid).unwrap_or_default();
            if itrs.len() < MAX_ITRS_PER_EID && !itrs.contains(&(itr, mac_afi)) {
                itrs.push((itr, mac_afi));
            }
            self.itrs.insert(eid, now + PATIENCE, itrs);
            self.prefixes.insert(eid);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((eid, _)) = self.itrs.pop_due(now) {
            self.prefixes.remove(eid);
        }
    }
}

impl Server {
    pub(crate) fn wake_waiters(&mut self, registered: Eid) {
        let inside = self.waiters.prefixes.inside(registered).take(MAX_EIDS_PER_REGISTRATION);
        for eid in inside.chain([registered]).collect::<Vec<_>>() {
            self.waiters.prefixes.remove(eid);
            for (route, mac_afi) in self.waiters.itrs.remove(&eid).unwrap_or_default() {
                let request = solicitation(eid, route.local, rand::random(), mac_afi);
                self.send("solicitations", route, Message::Request(request).to_bytes());
            }
        }
    }
}
