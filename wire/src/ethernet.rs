//! Ethernet II and 802.1Q.

use zerocopy::IntoBytes;
use zerocopy::network_endian::U16;

use crate::{Header, MacAddr, header};

pub mod ether_type {
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    pub const SERVICE_VLAN: u16 = 0x88a8;

    /// Whether a [`super::VlanTag`] follows.
    pub fn is_tag(ether_type: u16) -> bool {
        matches!(ether_type, VLAN | SERVICE_VLAN)
    }
}

header! {
    pub struct EthernetHeader {
        pub destination: MacAddr,
        pub source: MacAddr,
        pub ether_type: U16,
    }
}

header! {
    /// What follows an EtherType of [`ether_type::VLAN`].
    pub struct VlanTag {
        pub control: U16,
        pub ether_type: U16,
    }
}

impl EthernetHeader {
    /// As `destination.to_bits()`, by one load instead of two.
    #[inline(always)]
    pub fn destination_bits(&self) -> u64 {
        self.word(0) << 16 >> 16
    }

    /// As `source.to_bits()`, likewise.
    #[inline(always)]
    pub fn source_bits(&self) -> u64 {
        self.word(4) >> 16
    }

    #[inline(always)]
    fn word(&self, at: usize) -> u64 {
        self.as_bytes()[at..].first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    #[inline(always)]
    pub fn new(destination: MacAddr, source: MacAddr, ether_type: u16) -> Self {
        Self { destination, source, ether_type: ether_type.into() }
    }
}

impl VlanTag {
    /// 0 marks a frame that has a priority but no VLAN.
    #[inline]
    pub fn vlan(&self) -> u16 {
        self.control.get() & 0x0fff
    }
}

/// Where a frame's first EtherType is, or its outer tag.
const AFTER_ADDRESSES: usize = 12;

/// The EtherType and the VLAN of a frame's outer tag.
#[inline]
pub fn outer_tag(frame: &[u8]) -> Option<(u16, u16)> {
    let (ethernet, payload) = EthernetHeader::split(frame)?;
    let kind = Some(ethernet.ether_type.get()).filter(|&kind| ether_type::is_tag(kind))?;
    Some((kind, VlanTag::split(payload)?.0.vlan()))
}

/// Closes up a frame that has an [`outer_tag`]. It starts where it did, and ends a tag sooner.
#[inline]
pub fn remove_outer_tag(frame: &mut [u8]) {
    frame.copy_within(AFTER_ADDRESSES + VlanTag::LEN.., AFTER_ADDRESSES);
}

/// `room` is a frame with space for a tag before it.
#[inline]
pub fn add_outer_tag(room: &mut [u8], kind: u16, control: u16) {
    room.copy_within(VlanTag::LEN..VlanTag::LEN + AFTER_ADDRESSES, 0);
    room[AFTER_ADDRESSES..][..2].copy_from_slice(&kind.to_be_bytes());
    room[AFTER_ADDRESSES + 2..][..2].copy_from_slice(&control.to_be_bytes());
}

/// A frame's EtherType under any VLAN tags, and where that payload starts.
pub fn innermost(frame: &[u8]) -> Option<(u16, usize)> {
    let (ethernet, mut payload) = EthernetHeader::split(frame)?;
    let mut carried = ethernet.ether_type.get();
    while ether_type::is_tag(carried)
        && let Some((tag, rest)) = VlanTag::split(payload)
    {
        (carried, payload) = (tag.ether_type.get(), rest);
    }
    Some((carried, frame.len() - payload.len()))
}
