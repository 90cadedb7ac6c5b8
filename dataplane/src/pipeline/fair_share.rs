//! Who a packet is from, so that no sender can use up what all senders need.

use std::hash::Hash;
use std::net::IpAddr;
use std::time::Duration;

use xtr_model::config::Config;
use xtr_model::{MacAddr, Rloc};
use zerocopy::FromZeros;

use super::RateLimit;
use crate::tables::PortId;

/// Stations and peers are each hashed into this many slots.
const HASHED: usize = 8192;
/// The fabric counts as one more port.
const FABRIC: usize = Config::MAX_PORTS;

/// A known station, a peer, or all the unknown senders of one port together. A host that makes up
/// source addresses therefore gains nothing by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sender {
    slot: u16,
    port: u16,
}

impl Sender {
    pub const SLOTS: usize = 2 * HASHED + Self::PORTS;
    pub const PORTS: usize = FABRIC + 1;
    /// This node itself.
    pub const OWN: Self = Self::strangers_on(PortId(FABRIC as u16));

    pub const fn strangers_on(port: PortId) -> Self {
        Self { slot: 2 * HASHED as u16 + port.0, port: port.0 }
    }

    pub fn station(port: PortId, mac: MacAddr) -> Self {
        Self { slot: slot_of((port, mac)), port: port.0 }
    }

    /// Behind an outside router, where one scanner must not stand for the whole world.
    pub fn outsider(port: PortId, source: IpAddr) -> Self {
        Self { slot: slot_of((port, source)), port: port.0 }
    }

    pub fn peer(rloc: Rloc) -> Self {
        Self { slot: HASHED as u16 + slot_of(rloc), port: FABRIC as u16 }
    }

    pub fn slot(self) -> usize {
        self.slot.into()
    }

    pub fn port(self) -> usize {
        self.port.into()
    }

    /// A quarter for a station, and half for a sender that stands for many.
    fn share_of(self, per_second: u32) -> u32 {
        per_second.div_ceil(if self.slot() < HASHED { 4 } else { 2 })
    }
}

fn slot_of(name: impl Hash) -> u16 {
    (ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(name) % HASHED as u64) as u16
}

/// One worker's account of something that is rationed by the second.
#[derive(FromZeros)]
pub(super) struct FairShare {
    senders: [RateLimit; Sender::SLOTS],
    ports: [RateLimit; Sender::PORTS],
}

impl FairShare {
    pub fn new() -> Box<Self> {
        Self::new_box_zeroed().expect("zeroed memory is only reserved")
    }

    /// Of what the whole node can do. A port gets three quarters, and a burst a second's worth.
    pub fn allows_of_node(&self, sender: Sender, per_second: u32, now: Duration) -> bool {
        const BURST: Duration = Duration::from_secs(1);
        self.senders[sender.slot()].allows_burst(sender.share_of(per_second), BURST, now)
            && self.ports[sender.port()].allows_burst(per_second - per_second / 4, BURST, now)
    }

    /// Of what its port is allowed.
    pub fn allows_of_port(&self, sender: Sender, per_second: u32, now: Duration) -> bool {
        self.senders[sender.slot()].allows(sender.share_of(per_second), now)
    }
}
