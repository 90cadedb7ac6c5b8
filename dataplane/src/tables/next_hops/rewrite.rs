//! All that it takes to send through the commonest kind of tunnel, in one cache line.

use xtr_model::Sgt;
use xtr_wire::tunnel::{VxlanHeader, VxlanHeaders};
use xtr_wire::udp::UdpHeader;
use zerocopy::{FromZeros, Immutable, IntoBytes, transmute};

use super::{InterfaceId, OuterIp, Tunnel};

/// A tunnel of VXLAN over IPv4.
#[derive(Clone, Copy, FromZeros, IntoBytes, Immutable)]
#[repr(C)]
pub struct VxlanRewrite {
    /// To be copied and completed. The UDP source port, length and checksum are written for each
    /// packet, so here they hold the interface, the room and the remote group.
    pub headers: VxlanHeaders,
    inner_macs: [u8; 12],
    knows_remote_group: bool,
}

impl VxlanRewrite {
    /// `None` for any other tunnel, and for one that needs the slow path.
    pub(super) fn of(tunnel: &Tunnel) -> Option<Self> {
        let OuterIp::V4(ip) = tunnel.ip else { return None };
        let group = tunnel.needs.is_empty().then_some(tunnel.remote_group)?;
        let vxlan =
            VxlanHeader::new(tunnel.format, tunnel.vni, tunnel.dont_learn, group.is_some())?;
        let udp = UdpHeader {
            source_port: tunnel.interface.0.to_ne_bytes().into(),
            length: tunnel.room.to_ne_bytes().into(),
            checksum: group.unwrap_or_default().0.to_ne_bytes(),
            ..tunnel.udp
        };
        Some(Self {
            headers: VxlanHeaders { ethernet: tunnel.ethernet, ip, udp, vxlan },
            inner_macs: transmute!([
                tunnel.inner_ethernet.destination,
                tunnel.inner_ethernet.source
            ]),
            knows_remote_group: group.is_some(),
        })
    }

    /// The headers of a routed packet, up to the inner EtherType.
    #[inline(always)]
    pub fn routed(&self) -> &[u8] {
        &self.as_bytes()[..std::mem::offset_of!(Self, knows_remote_group)]
    }

    #[inline(always)]
    pub fn interface(&self) -> InterfaceId {
        InterfaceId(u16::from_ne_bytes(self.headers.udp.source_port.to_bytes()))
    }

    #[inline(always)]
    pub fn room(&self) -> usize {
        u16::from_ne_bytes(self.headers.udp.length.to_bytes()).into()
    }

    #[inline(always)]
    pub fn remote_group(&self) -> Option<Sgt> {
        self.knows_remote_group.then_some(Sgt(u16::from_ne_bytes(self.headers.udp.checksum)))
    }
}
