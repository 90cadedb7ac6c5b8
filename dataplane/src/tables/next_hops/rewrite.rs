//! All that it takes to send through a tunnel over IPv4, in one cache line.

use xtr_model::Sgt;
use xtr_wire::tunnel::{Format, GroupTag, Payload, TunnelHeader, VxlanHeader, VxlanHeaders};
use xtr_wire::udp::UdpHeader;
use zerocopy::{FromZeros, Immutable, IntoBytes, transmute};

use super::{InterfaceId, OuterIp, Tunnel};

#[derive(Clone, Copy, FromZeros, IntoBytes, Immutable)]
#[repr(C)]
pub struct Rewrite {
    /// To be copied and completed. The UDP source port, length and checksum are written for each
    /// packet, so here they hold the interface, the room and the remote group. The other formats'
    /// headers are as long as VXLAN's, and take its place.
    pub headers: VxlanHeaders,
    /// The other formats have none. Here they keep their room, and then whether they are GPE. In the
    /// headers they have no room, so the loop for VXLAN needs no test to refuse them.
    inner_macs: [u8; 12],
    knows_remote_group: bool,
}

impl Rewrite {
    /// `None` for a tunnel over IPv6, and for one that needs the slow path.
    pub(super) fn of(tunnel: &Tunnel) -> Option<Self> {
        let OuterIp::V4(ip) = tunnel.ip else { return None };
        let group = tunnel.needs.is_empty().then_some(tunnel.remote_group)?;
        let &Tunnel { format, vni, dont_learn, hints, .. } = tunnel;
        let vxlan =
            VxlanHeader::new(format, vni, dont_learn, group.is_some()).unwrap_or_else(|| {
                let header = TunnelHeader {
                    vni,
                    payload: Payload::Ipv4,
                    tag: GroupTag::default(),
                    dont_learn,
                };
                transmute!(u64::from_ne_bytes(header.emit(format)) | u64::from_ne_bytes(hints))
            });
        let mut inner_macs: [u8; 12] =
            transmute!([tunnel.inner_ethernet.destination, tunnel.inner_ethernet.source]);
        let mut vxlan_room = Some(tunnel.room).filter(|&room| room != 0)?;
        if !format.needs_ethernet() {
            let [first, second] = std::mem::take(&mut vxlan_room).to_ne_bytes();
            inner_macs[..3].copy_from_slice(&[first, second, (format != Format::Lisp).into()]);
        }
        let udp = UdpHeader {
            source_port: tunnel.interface.0.to_ne_bytes().into(),
            length: vxlan_room.to_ne_bytes().into(),
            checksum: group.unwrap_or_default().0.to_ne_bytes(),
            ..tunnel.udp
        };
        Some(Self {
            headers: VxlanHeaders { ethernet: tunnel.ethernet, ip, udp, vxlan },
            inner_macs,
            knows_remote_group: group.is_some(),
        })
    }

    #[inline(always)]
    pub fn is_vxlan(&self) -> bool {
        self.room(true) != 0
    }

    /// Only for one that is not VXLAN.
    #[inline(always)]
    pub fn is_gpe(&self) -> bool {
        self.inner_macs[2] != 0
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

    /// The most that fits after the tunnel header. Taken for VXLAN, another format has no room.
    #[inline(always)]
    pub fn room(&self, as_vxlan: bool) -> usize {
        let [first, second, ..] = self.inner_macs;
        let bytes = if as_vxlan { self.headers.udp.length.to_bytes() } else { [first, second] };
        u16::from_ne_bytes(bytes).into()
    }

    #[inline(always)]
    pub fn remote_group(&self) -> Option<Sgt> {
        self.knows_remote_group.then_some(Sgt(u16::from_ne_bytes(self.headers.udp.checksum)))
    }
}
