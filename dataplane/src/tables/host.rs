//! A local IP host, station or binding, as the workers see it.

use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use xtr_model::{MacAddr, Sgt};
use zerocopy::FromZeros;

use super::{InterfaceId, Port, PortId, TableId};

/// Hosts lie in one array, half a cache line each, so that reaching one takes a single load. One is
/// written before any entry names it. Its whereabouts stay until every reader has let go of it.
#[derive(FromZeros)]
#[repr(C, align(32))]
pub struct Host {
    /// Its MAC, with its port in the top 16 bits.
    whereabouts: AtomicU64,
    /// Its MAC and then the gateway's, as they start a frame.
    addresses: AtomicU64,
    addresses_end: AtomicU32,
    /// The rest is its port's, repeated to save a load.
    interface: AtomicU16,
    /// 0 where the port is untagged.
    vlan: AtomicU16,
    sgt: AtomicU16,
    /// Whether the fast path looks it up by its IP address, as a packet's sender.
    is_sender: AtomicBool,
    /// Whether other nodes may have judged its packets by the file's group, which is not its own.
    is_regrouped: AtomicBool,
    /// An IPv6 router.
    is_router: AtomicBool,
}

const PORT_SHIFT: u32 = 48;

#[inline(always)]
fn whereabouts(port: PortId, mac: MacAddr) -> u64 {
    u64::from(port.0) << PORT_SHIFT | mac.to_bits()
}

impl Host {
    pub(super) fn set(
        &self,
        port: &Port,
        table: TableId,
        mac: MacAddr,
        (sgt, is_regrouped): (Sgt, bool),
    ) {
        self.is_sender.store(port.vrf.map_or(port.guards_source, |vrf| vrf == table), Relaxed);
        self.is_regrouped.store(is_regrouped, Relaxed);
        self.whereabouts.store(whereabouts(port.id, mac), Relaxed);
        let own_mac = port.own_mac.to_bits();
        self.addresses.store(mac.to_bits() | own_mac << 48, Relaxed);
        self.addresses_end.store((own_mac >> 16) as u32, Relaxed);
        self.interface.store(port.interface.0, Relaxed);
        self.vlan.store(port.vlan.unwrap_or(0), Relaxed);
        self.sgt.store(sgt.0, Relaxed);
    }

    /// Whether it has this port's gateway MAC, and this group.
    pub(super) fn is_as_set(&self, port: &Port, group: (Sgt, bool)) -> bool {
        self.addresses()[6..] == port.own_mac.0 && (self.sgt(), self.is_regrouped()) == group
    }

    pub(super) fn is_sender(&self) -> bool {
        self.is_sender.load(Relaxed)
    }

    #[inline(always)]
    pub fn is_regrouped(&self) -> bool {
        self.is_regrouped.load(Relaxed)
    }

    pub(super) fn set_router(&self, is_router: bool) {
        self.is_router.store(is_router, Relaxed);
    }

    pub fn is_router(&self) -> bool {
        self.is_router.load(Relaxed)
    }

    #[inline(always)]
    pub fn is_at(&self, port: PortId, mac: MacAddr) -> bool {
        self.whereabouts.load(Relaxed) == whereabouts(port, mac)
    }

    #[inline(always)]
    pub fn mac(&self) -> MacAddr {
        MacAddr::from_bits(self.whereabouts.load(Relaxed))
    }

    #[inline(always)]
    pub fn port(&self) -> PortId {
        PortId((self.whereabouts.load(Relaxed) >> PORT_SHIFT) as u16)
    }

    #[inline(always)]
    pub fn interface(&self) -> InterfaceId {
        InterfaceId(self.interface.load(Relaxed))
    }

    #[inline(always)]
    pub fn vlan(&self) -> Option<u16> {
        Some(self.vlan.load(Relaxed)).filter(|&vlan| vlan != 0)
    }

    #[inline(always)]
    pub fn sgt(&self) -> Sgt {
        Sgt(self.sgt.load(Relaxed))
    }

    /// The destination and source MAC of a packet that is routed to it.
    #[inline(always)]
    pub fn addresses(&self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.addresses.load(Relaxed).to_le_bytes());
        bytes[8..].copy_from_slice(&self.addresses_end.load(Relaxed).to_le_bytes());
        bytes
    }
}
