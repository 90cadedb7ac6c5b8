//! Packets that do not fit their way out, and TCP connections that would send such packets.
//!
//! A packet that may be fragmented is finished as if it fitted. Its fragments are then copies, each
//! with the same headers in front, so that all take one path and policy sees the packet once.

use xtr_wire::ethernet::{EthernetHeader, VlanTag, ether_type, innermost};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, fragments};
use xtr_wire::{Header, tcp};

use super::{Copies, Counters, DropReason, Packet, Verdict, encap};
use crate::tables::InterfaceId;

/// An IPv4 packet that must be cut. It ends its frame, whatever is put in front of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Oversize {
    len: u16,
    mtu: u16,
}

impl Oversize {
    /// `None` if the frame fits `room`, and an error if it can neither fit nor be cut.
    pub(super) fn of_frame(frame: &[u8], room: usize) -> Result<Option<Self>, DropReason> {
        if frame.len() <= room {
            return Ok(None);
        }
        match innermost(frame) {
            Some((ether_type::IPV4, at))
                if Ipv4Header::parse(&frame[at..]).is_some_and(|(ip, _)| !ip.dont_fragment()) =>
            {
                let mtu = room.saturating_sub(at) as u16;
                Ok(Some(Self { len: (frame.len() - at) as u16, mtu }))
            }
            _ => Err(DropReason::TooBig),
        }
    }

    /// As [`Self::of_frame`], for a bare IP packet of `len` bytes.
    pub(super) fn of_packet(
        ip: &impl IpHeader,
        len: usize,
        mtu: usize,
    ) -> Result<Option<Self>, DropReason> {
        if len > mtu && ip.dont_fragment() {
            return Err(DropReason::TooBig);
        }
        Ok((len > mtu).then_some(Self { len: len as u16, mtu: mtu as u16 }))
    }

    /// Sends the fragments of a finished frame, and returns that frame's own verdict.
    #[cold]
    pub(crate) fn cut<'m>(
        self,
        frame: &Packet<'_>,
        interface: InterfaceId,
        counters: &Counters,
        copies: &mut impl Copies<'m>,
    ) -> Verdict {
        let (headers, packet) = frame.bytes().split_at(frame.len() - usize::from(self.len));
        let Some(pieces) = fragments(packet, self.mtu.into()) else {
            return DropReason::TooBig.into();
        };
        for piece in pieces {
            counters.generated.add(1);
            let len = headers.len() + piece.size();
            let Some(buffer) = copies.buffer(len) else {
                counters.drops(DropReason::NoBuffer).add(1);
                continue;
            };
            let mut copy = Packet::copied(buffer, headers, frame.origin());
            copy.set_span(copy.start(), len);
            piece.write(&mut copy.bytes_mut()[headers.len()..]);
            // A port gets no more than a tagged Ethernet header.
            if headers.len() > EthernetHeader::LEN + VlanTag::LEN {
                encap::correct_lengths(copy.bytes_mut());
            }
            copies.dispose(copy, Verdict::Send(interface));
        }
        Verdict::Consumed
    }
}

pub(super) fn is_syn(carried: u16, packet: &[u8]) -> bool {
    match carried {
        ether_type::IPV4 => tcp::is_syn::<Ipv4Header>(packet),
        ether_type::IPV6 => tcp::is_syn::<Ipv6Header>(packet),
        _ => false,
    }
}

pub(super) fn clamp_mss(carried: u16, packet: &mut [u8], mtu: usize) {
    match carried {
        ether_type::IPV4 => tcp::clamp_mss::<Ipv4Header>(packet, mtu),
        ether_type::IPV6 => tcp::clamp_mss::<Ipv6Header>(packet, mtu),
        _ => {}
    }
}
