//! What a subscriber has yet to be told, and to acknowledge.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ahash::AHashMap;
use xtr_model::Eid;

use super::Interest;
use crate::mappings::contact::Contact;

/// What an acknowledgement repeats: the subscriber, the nonce and the first EID.
pub type Receipt = (IpAddr, u64, Eid);

pub struct Subscription {
    pub contact: Contact,
    pub xtr_id: u128,
    pub nonce: u64,
    /// No acknowledgement has come yet, so the request may be a forgery.
    pub unproven: bool,
    pub direct: bool,
    pub pending: BTreeSet<Eid>,
    /// The EIDs of the Map-Notify that is under way.
    pub in_flight: Vec<Eid>,
}

impl Subscription {
    /// The next Map-Notify is a new one.
    pub fn advance(&mut self, sent: &mut usize) {
        self.in_flight.clear();
        self.nonce = self.nonce.wrapping_add(1);
        *sent = 0;
    }
}

#[derive(Default)]
pub struct Backlog {
    pub pending: usize,
    pub awaited: AHashMap<Receipt, Eid>,
}

impl Backlog {
    pub fn forget(&mut self, interest: Interest, subscription: &Subscription) {
        self.pending -= subscription.pending.len();
        self.stop_awaiting(interest, subscription);
    }

    pub fn stop_awaiting(&mut self, interest: Interest, subscription: &Subscription) {
        if let Some(&first) = subscription.in_flight.first() {
            self.awaited.remove(&(interest.itr, subscription.nonce, first));
        }
    }
}
