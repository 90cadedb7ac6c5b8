//! What one device's program is told, and what it counts.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Every frame is ours.
    Tenant,
    /// Only tunnel packets to our addresses are.
    Underlay,
}

/// The outer tag that selects a VLAN device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VlanKey {
    pub id: u16,
    /// 802.1ad, rather than 802.1Q.
    pub is_service_tag: bool,
}

/// Which of a device's frames are ours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    /// For frames that are in none of `vlans`. With no role they are the kernel's.
    pub role: Option<Role>,
    pub vlans: BTreeMap<VlanKey, Role>,
    /// LACP is left to the kernel.
    pub is_bond_member: bool,
    /// Its bond would discard what it receives.
    pub is_standby: bool,
    /// For a driver that presents the pieces of a longer frame as frames. They are dropped.
    pub longest_frame: Option<u32>,
}

/// Frames that the program itself dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops {
    pub too_long: u64,
    pub on_standby: u64,
}

impl Role {
    pub(crate) fn code(role: Option<Self>) -> u8 {
        match role {
            None => 0,
            Some(Self::Tenant) => 1,
            Some(Self::Underlay) => 2,
        }
    }
}

impl VlanKey {
    pub(crate) fn index(self) -> u32 {
        u32::from(self.id % 4096) + if self.is_service_tag { 4096 } else { 0 }
    }
}

impl Rules {
    pub(crate) fn flags(&self) -> u8 {
        u8::from(!self.vlans.is_empty())
            | u8::from(self.is_bond_member) << 1
            | u8::from(self.is_standby) << 2
            | u8::from(self.longest_frame.is_some()) << 3
    }

    pub fn has_role(&self, role: Role) -> bool {
        self.role == Some(role) || self.vlans.values().any(|&other| other == role)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Tenant => "tenant",
            Self::Underlay => "underlay",
        })
    }
}
