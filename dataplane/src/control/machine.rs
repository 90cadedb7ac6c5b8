//! All that the control thread's parts ask of the kernel and the devices. Tests put a fake here.

use std::io;
use std::time::Duration;

use xtr_model::views::InterfaceStatus;
use xtr_model::{MacAddr, Rloc};

use crate::io::netlink::{Neighbor, NeighborKey, Path};
use crate::io::traffic::Totals;
use crate::tables::InterfaceId;

/// Each call is a few system calls at most.
pub trait Machine {
    /// Brings the totals of [`Self::interfaces`] up to date.
    fn read_totals(&mut self);
    /// In the order of the configuration.
    fn interfaces(&self) -> Vec<InterfaceReport>;
    /// Asks the kernel: the notification of a carrier can trail the first frame by a second.
    fn has_carrier(&mut self, interface: InterfaceId) -> bool;
    /// `None` unless it is a bond or a VLAN device.
    fn beneath(&self, interface: InterfaceId) -> Option<Beneath>;
    /// All packet buffers, and those in the shared store.
    fn buffers(&self) -> (usize, usize);

    /// The kernel's ways to a locator.
    fn paths(&mut self, peer: Rloc, source: Option<Rloc>) -> io::Result<Vec<Path>>;
    fn neighbor(&mut self, key: NeighborKey) -> Neighbor;
    /// Has the kernel resolve or confirm it.
    fn use_neighbor(&mut self, key: NeighborKey) -> io::Result<()>;
    /// How long the kernel keeps a path MTU for its own traffic.
    fn path_mtu_lifetime(&self, peer: Rloc) -> Duration;
}

pub struct InterfaceReport {
    pub id: InterfaceId,
    pub status: InterfaceStatus,
    pub mac: MacAddr,
    pub totals: Totals,
}

pub struct Beneath {
    pub is_bond: bool,
    pub vlan: Option<u16>,
    /// The devices that it sends by.
    pub senders: Vec<String>,
}

/// A configured interface as the kernel has it.
#[derive(Clone, Debug, Default)]
pub struct LinkState {
    pub id: InterfaceId,
    pub name: String,
    /// The kernel's.
    pub index: u32,
    pub is_underlay: bool,
    /// Whether it has sockets. It is never up without.
    pub is_taken: bool,
    pub is_up: bool,
    pub mac: Option<MacAddr>,
    pub mtu: u32,
    pub usable_mtu: u32,
    pub has_unfinished_checksums: bool,
    /// For a bond, the members that it sends by.
    pub active_members: Vec<String>,
}
