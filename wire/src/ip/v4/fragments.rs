//! Cuts an IPv4 packet into fragments (RFC 791 section 3.2).

use super::{FRAGMENT_OFFSET, Ipv4Header, MORE_FRAGMENTS};
use crate::ip::IpHeader;
use crate::{Header, checksum};

/// The longest header and one block of data.
const MIN_MTU: usize = 68;
/// Fragment offsets count in these.
const BLOCK: usize = 8;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
/// Set in the type of an option that belongs in every fragment.
const COPIED: u8 = 0x80;

/// One fragment, yet to be written.
pub struct Piece<'a> {
    header: &'a [u8],
    data: &'a [u8],
    /// Of `data`, within the packet that is being cut.
    offset: usize,
    is_last: bool,
}

/// The fewest fragments of at most `mtu` bytes, about equal in size as RFC 9300 section 7.1 asks.
///
/// `None` for a damaged packet, since each fragment gets a new header checksum.
pub fn fragments(bytes: &[u8], mtu: usize) -> Option<impl Iterator<Item = Piece<'_>>> {
    let (ip, packet) = Ipv4Header::parse(bytes)?;
    let (header, data) = packet.split_at(ip.header_len());
    let end = usize::from(ip.fragment.get() & FRAGMENT_OFFSET) * BLOCK + packet.len();
    if mtu < MIN_MTU || data.is_empty() || end > u16::MAX.into() || !ip.is_intact(packet) {
        return None;
    }
    let count = data.len().div_ceil((mtu - header.len()) / BLOCK * BLOCK);
    let step = data.len().div_ceil(count).next_multiple_of(BLOCK);
    Some(data.chunks(step).enumerate().map(move |(number, part)| Piece {
        header,
        data: part,
        offset: number * step,
        is_last: number * step + part.len() == data.len(),
    }))
}

impl Piece<'_> {
    /// In bytes, with its header.
    pub fn size(&self) -> usize {
        self.header.len() + self.data.len()
    }

    /// `out` must be [`Self::size`] long.
    pub fn write(&self, out: &mut [u8]) {
        let (header, data) = out.split_at_mut(self.header.len());
        header.copy_from_slice(self.header);
        data.copy_from_slice(self.data);
        let Some((ip, options)) = Ipv4Header::split_mut(header) else { return };
        if self.offset > 0 {
            blank_uncopied(options);
        }
        let more = if self.is_last { 0 } else { MORE_FRAGMENTS };
        ip.fragment = ((ip.fragment.get() + (self.offset / BLOCK) as u16) | more).into();
        ip.total_len = (self.size() as u16).into();
        ip.seal(checksum::sum(options));
    }
}

/// Keeps the header's length, so that all fragments have the same room.
fn blank_uncopied(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [] | [END_OF_OPTIONS, ..] => return,
            [NO_OPERATION, ..] => 1,
            [_, len @ 2..=u8::MAX, ..] if usize::from(len) <= options.len() => len.into(),
            _ => return,
        };
        let (option, rest) = options.split_at_mut(len);
        if option[0] & COPIED == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
