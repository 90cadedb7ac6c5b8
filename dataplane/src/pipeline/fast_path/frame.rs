//! A packet whose buffer is known to be long enough that headers at constant offsets need no bounds
//! checks. What lies past the frame's end is stale, so the fast path compares lengths itself.

use xtr_wire::Header;
use xtr_wire::ip::{IpHeader, finish_offloaded_checksum, has_ports, protocol};

use super::require;
use crate::memory::prefetch;
use crate::pipeline::encap::{Head, MAX_OVERHEAD, ip_flow_hash_of};
use crate::pipeline::packet::State;
use crate::pipeline::{HEADROOM, Packet, Verdict};
use crate::tables::InterfaceId;

/// What the fast path sees of a buffer starts this far before the frame. That is enough for any headers,
/// and keeps most offsets within a byte, which makes shorter instructions.
const FRONT: usize = MAX_OVERHEAD;
/// It ends 2 KiB into the buffer, and none is shorter.
const WINDOW: usize = 2048 - HEADROOM + FRONT;

/// All ones for a protocol with ports. A lookup, since a branch on it would be mispredicted.
const PORT_MASKS: &[u32; 256] = &{
    let (mut masks, mut protocol) = ([0; 256], 0);
    while protocol < masks.len() {
        masks[protocol] = if has_ports(protocol as u8) { u32::MAX } else { 0 };
        protocol += 1;
    }
    masks
};

pub struct Frame<'p> {
    bytes: &'p mut [u8; WINDOW],
    state: &'p mut State,
}

impl<'p> Frame<'p> {
    /// `None` unless the packet is as it arrived.
    #[inline(always)]
    pub fn of(Packet { buffer, state }: &'p mut Packet<'_>) -> Option<Self> {
        let is_undecided = matches!(state.verdict, Verdict::Undecided);
        require(is_undecided & (usize::from(state.start) == HEADROOM))?;
        Some(Self { bytes: buffer.get_mut(HEADROOM - FRONT..)?.first_chunk_mut()?, state })
    }

    #[inline(always)]
    pub fn is_sent(&self) -> bool {
        !matches!(self.state.verdict, Verdict::Undecided)
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        usize::from(self.state.end).wrapping_sub(HEADROOM)
    }

    /// Sends the `len` bytes at `at`, and the `overhead` written before them.
    #[inline(always)]
    pub fn send(&mut self, at: usize, len: usize, overhead: usize, interface: InterfaceId) {
        (self.state.start, self.state.end) =
            ((HEADROOM + at - overhead) as u16, (HEADROOM + at + len) as u16);
        self.state.verdict = Verdict::Send(interface);
    }

    /// Whether [`Self::with_head`] can show all of the `len` bytes at `at`.
    #[inline(always)]
    pub fn shows(at: usize, len: usize) -> bool {
        FRONT + at + len <= WINDOW
    }

    /// A [`Head`], and the `len` bytes at `at` that follow it, or as many as the window holds.
    #[inline(always)]
    pub fn with_head(&mut self, at: usize, len: usize) -> &mut [u8] {
        &mut self.bytes[FRONT + at - MAX_OVERHEAD..WINDOW.min(FRONT + at + len)]
    }

    #[inline(always)]
    pub fn get<H: Header>(&self, at: usize) -> &H {
        H::split(&self.bytes[FRONT + at..]).expect("the fast path stays within the window").0
    }

    #[inline(always)]
    pub fn get_mut<H: Header>(&mut self, at: usize) -> &mut H {
        H::split_mut(&mut self.bytes[FRONT + at..])
            .expect("the fast path stays within the window")
            .0
    }

    /// The bytes before `at`.
    #[inline(always)]
    pub fn head(&mut self, at: usize) -> &mut Head {
        self.bytes[FRONT + at - MAX_OVERHEAD..]
            .first_chunk_mut()
            .expect("the fast path stays within the window")
    }

    /// The length of the IP packet at `at`, if it is plain and ends by `end`. ICMPv6 may be
    /// neighbour discovery, and so is not plain.
    #[inline(always)]
    pub fn plain_len<Ip: IpHeader>(&self, at: usize, end: usize) -> Option<usize> {
        let ip = self.get::<Ip>(at);
        let len = ip.plain_len()?;
        // As offsets in the buffer, which is how a packet keeps its end.
        require(HEADROOM + at + len <= HEADROOM.wrapping_add(end))?;
        require(!(Ip::IS_V6 && ip.next_protocol() == protocol::ICMPV6))?;
        Some(len)
    }

    /// The protocol of the plain IP packet at `at`, and what stands where its ports would.
    #[inline(always)]
    pub fn transport<Ip: IpHeader>(&self, at: usize) -> (u8, u32) {
        (self.get::<Ip>(at).next_protocol(), u32::from_be_bytes(*self.get(at + Ip::LEN)))
    }

    #[inline(always)]
    pub fn flow_hash<Ip: IpHeader>(&self, at: usize) -> u32 {
        let (ip, ports) = (self.get::<Ip>(at), u32::from_le_bytes(*self.get(at + Ip::LEN)));
        let protocol = ip.next_protocol();
        ip_flow_hash_of(ip, protocol, ports & PORT_MASKS[usize::from(protocol)])
    }
}

/// Finishes the checksum of each fresh packet for which `locate` gives the start and end of an IP
/// packet. It changes nothing if the slow path then does the same again.
#[inline(never)]
pub fn finish_checksums<Ip: IpHeader>(
    packets: &mut [Packet<'_>],
    locate: impl Fn(&Frame<'_>) -> Option<(usize, usize)>,
) {
    // This is the first touch of each frame, so the first two lines of a later one are fetched.
    const LEAD: usize = 8;
    for index in 0..packets.len() {
        if let Some(later) = packets.get(index + LEAD) {
            prefetch(later.buffer.as_ptr().wrapping_add(HEADROOM));
            prefetch(later.buffer.as_ptr().wrapping_add(HEADROOM + 64));
        }
        let packet = &mut packets[index];
        let span = Frame::of(packet).and_then(|frame| locate(&frame));
        if let Some(bytes) = span.and_then(|(at, end)| packet.bytes_mut().get_mut(at..end)) {
            finish_offloaded_checksum::<Ip>(bytes);
        }
    }
}
