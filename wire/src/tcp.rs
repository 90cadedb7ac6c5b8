//! What a tunnel needs of TCP (RFC 9293): the maximum segment size that a SYN offers.

use crate::ip::{IpHeader, protocol};
use crate::{Header, checksum, header};

const SYN: u8 = 0x02;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MAXIMUM_SEGMENT_SIZE: u8 = 2;

header! {
    struct TcpHeader {
        ports_and_numbers: [u8; 12],
        data_offset: u8,
        flags: u8,
        window: [u8; 2],
        checksum: [u8; 2],
        urgent_pointer: [u8; 2],
    }
}

/// Whether the IP packet is a SYN that [`clamp_mss`] might change.
#[inline]
pub fn is_syn<Ip: IpHeader>(bytes: &[u8]) -> bool {
    syn_segment::<Ip>(bytes).is_some()
}

/// A SYN behind an extension header is left alone, since that header may authenticate it.
#[inline]
fn syn_segment<Ip: IpHeader>(bytes: &[u8]) -> Option<std::ops::Range<usize>> {
    let (ip, packet) = Ip::parse(bytes).filter(|(ip, _)| ip.next_protocol() == protocol::TCP)?;
    let transport = ip.transport(packet);
    let (tcp, _) = TcpHeader::split(transport.whole(packet, protocol::TCP)?)?;
    (tcp.flags & SYN != 0).then_some(transport.offset..packet.len())
}

/// Lowers the segment size that a SYN offers to what fits an IP packet of `mtu` bytes. Its checksum
/// stays as right or wrong as it was.
pub fn clamp_mss<Ip: IpHeader>(packet: &mut [u8], mtu: usize) {
    let Some(segment) = syn_segment::<Ip>(packet) else { return };
    let Some((tcp, rest)) = TcpHeader::split_mut(&mut packet[segment]) else { return };
    let options_len = (usize::from(tcp.data_offset >> 4) * 4).saturating_sub(TcpHeader::LEN);
    let Some(options) = rest.get_mut(..options_len) else { return };
    let most = u16::try_from(mtu.saturating_sub(Ip::LEN + TcpHeader::LEN)).unwrap_or(u16::MAX);

    // The option may lie at an odd offset, so the change is summed over all the options.
    let before = checksum::fold(checksum::sum(options));
    if let Some(mss) = mss_in(options).filter(|mss| u16::from_be_bytes(**mss) > most && most > 0) {
        *mss = most.to_be_bytes();
        let unchanged = u64::from(!u16::from_ne_bytes(tcp.checksum)) + u64::from(!before);
        tcp.checksum = checksum::finish(unchanged + checksum::sum(options));
    }
}

fn mss_in(mut options: &mut [u8]) -> Option<&mut [u8; 2]> {
    loop {
        let len = match *options {
            [END_OF_OPTIONS, ..] => return None,
            [NO_OPERATION, ..] => 1,
            [MAXIMUM_SEGMENT_SIZE, 4, ..] => return options[2..].first_chunk_mut(),
            [_, len @ 2..=u8::MAX, ..] => len.into(),
            _ => return None,
        };
        options = options.get_mut(len..)?;
    }
}
