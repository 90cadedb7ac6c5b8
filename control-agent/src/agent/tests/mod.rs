//! Agents and a Map-Server, joined in memory and run in virtual time.

mod bridging;
mod dissection;
mod fabric;
mod faults;
mod forgeries;
mod hints;
mod locators;
mod map_server;
mod mobility;
mod network;
mod node;
mod paths;
mod peers;
mod reachability;
mod recordings;
mod registration;
mod resolution;
mod restarts;
mod servers;
mod session;
#[path = "../../../../tests/support/recordings.rs"]
mod shared_files;
mod silent_hosts;
mod subscriptions;

use std::net::IpAddr;
use std::time::Duration;

use xtr_lisp::{encode_eid, rloc_locator};
use xtr_model::channel::Event;
use xtr_model::views::RegistrationState;
use xtr_model::{Eid, Hop, Iid, Locator, MacAddr, Mapping, NegativeAction};
use xtr_wire::control::*;

use fabric::*;
use network::{Network, Packet};
use node::{Node, new_agent};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn routed(text: &str) -> Eid {
    Eid { iid: Iid(100), address: text.parse().unwrap() }
}

fn bridged(text: &str) -> Eid {
    Eid { iid: Iid(8010), address: text.parse().unwrap() }
}

fn milliseconds(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A record with these locators; negative, with native-forward, if there are none.
fn record(eid: Eid, ttl_minutes: u32, rlocs: &[IpAddr]) -> Record {
    Record {
        eid: encode_eid(eid, MacAfi::Ieee802),
        ttl_minutes,
        action: if rlocs.is_empty() { Action::NATIVE_FORWARD } else { Action::NONE },
        locators: rlocs.iter().copied().map(rloc_locator).collect(),
        ..Record::default()
    }
}

fn signed_notify(nonce: u64, records: Vec<Record>, key: &[u8]) -> Vec<u8> {
    let authentication = Authentication::HMAC_SHA_256;
    Message::Notify(MapNotify { nonce, authentication, records, identity: None })
        .to_signed_bytes(key)
}
