//! Who hears that a mapping has changed, and how. Start at `changes`.
//!
//! `watchers` remembers the ITRs that hold an answer. One that only asked is solicited, and
//! `publishing` serves those with `subscriptions`. Nodes that register get `notifications`.

pub mod changes;
pub mod notifications;
pub mod publishing;
mod subscriptions;
pub mod watchers;

use std::net::IpAddr;

use xtr_model::Eid;

/// An ITR, and the EID that it asked for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Interest {
    pub itr: IpAddr,
    pub asked: Eid,
}
