//! A frame in a buffer with room to grow at the front.

use xtr_wire::tunnel::GroupTag;

use super::Verdict;
use super::encap::MAX_OVERHEAD;
use crate::tables::{InterfaceId, PortId, TableId};

/// The room before a received frame. It is what the kernel leaves, and more than any header needs.
pub const HEADROOM: usize = 256;

/// Owns its buffer: a packet is moved from stage to stage and never cloned.
#[derive(Debug)]
#[repr(C)] // With the state first, a packet's address is also that of its state.
pub struct Packet<'m> {
    pub(super) state: State,
    pub(super) buffer: &'m mut [u8],
}

/// The span and the start of the verdict lie together, so that one store can send a packet.
#[derive(Debug)]
#[repr(C)]
pub(super) struct State {
    pub end: u16,
    pub start: u16,
    pub verdict: Verdict,
    pub origin: Origin,
}

/// What a packet's bytes are, and so where the pipeline takes it up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A frame as it arrived.
    Interface(InterfaceId),
    /// A frame from this port, with its VLAN tag removed.
    Port(PortId),
    /// An IP packet of this node's own, to be routed in a VRF.
    Vrf(TableId),
    /// A frame of this node's own, to leave by this port.
    ToPort(PortId),
    /// A frame to be copied to a whole segment.
    Flood(Flood),
    /// A routed multicast packet to be copied to its receivers.
    Multicast(Multicast),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Multicast {
    pub vrf: TableId,
    /// Absent if it came from the fabric.
    pub from: Option<PortId>,
    pub tag: GroupTag,
    /// Where its IP header starts, after the headers that it came with.
    pub at: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flood {
    pub segment: TableId,
    /// The port that gets no copy.
    pub from: Option<PortId>,
    pub to_fabric: bool,
    pub tag: GroupTag,
}

/// Where the copies and fragments of a packet come from and go to.
pub trait Copies<'m> {
    /// A buffer with room for a frame of `len` bytes after the headroom.
    fn buffer(&mut self, len: usize) -> Option<&'m mut [u8]>;

    /// The verdict is to send, to fragment or to drop.
    fn dispose(&mut self, copy: Packet<'m>, verdict: Verdict);
}

impl<'m> Packet<'m> {
    /// A frame of `len` bytes that arrived on `interface` and lies [`HEADROOM`] into `buffer`.
    #[inline(always)]
    pub fn received(buffer: &'m mut [u8], len: usize, interface: InterfaceId) -> Self {
        Self::at(buffer, HEADROOM, len, Origin::Interface(interface))
    }

    #[inline(always)]
    pub(crate) fn at(buffer: &'m mut [u8], start: usize, len: usize, origin: Origin) -> Self {
        Self {
            buffer,
            state: State {
                start: start as u16,
                end: (start + len) as u16,
                origin,
                verdict: Verdict::Undecided,
            },
        }
    }

    /// A copy of `bytes`, which must fit after [`HEADROOM`].
    pub(crate) fn copied(buffer: &'m mut [u8], bytes: &[u8], origin: Origin) -> Self {
        buffer[HEADROOM..][..bytes.len()].copy_from_slice(bytes);
        Self::at(buffer, HEADROOM, bytes.len(), origin)
    }

    #[inline(always)]
    pub fn verdict(&self) -> Verdict {
        self.state.verdict
    }

    pub(crate) fn origin(&self) -> Origin {
        self.state.origin
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.state.start.into()..self.state.end.into()]
    }

    #[inline(always)]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.state.start.into()..self.state.end.into()]
    }

    #[inline(always)]
    pub fn into_buffer(self) -> &'m mut [u8] {
        self.buffer
    }

    /// Where the packet starts in its buffer.
    #[inline(always)]
    pub(crate) fn start(&self) -> usize {
        self.state.start.into()
    }

    #[inline(always)]
    pub(super) fn end(&self) -> usize {
        self.state.end.into()
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        usize::from(self.state.end - self.state.start)
    }

    /// Makes the packet these bytes of its buffer.
    #[inline(always)]
    pub(super) fn set_span(&mut self, start: usize, len: usize) {
        (self.state.start, self.state.end) = (start as u16, (start + len) as u16);
    }

    /// Grows the packet at the front. The node adds less to any packet than [`HEADROOM`].
    #[inline(always)]
    pub(super) fn prepend(&mut self, header: &[u8]) {
        let old = self.start();
        self.buffer[old - header.len()..old].copy_from_slice(header);
        self.state.start -= header.len() as u16;
    }

    /// Shows `write` the packet with [`MAX_OVERHEAD`] bytes before it, and grows the packet by as many
    /// of those as it says that it used.
    pub(super) fn grow(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        let span = self.start() - MAX_OVERHEAD..self.end();
        self.state.start -= write(&mut self.buffer[span]) as u16;
    }

    /// Overwrites the packet with a header of a few dozen bytes.
    pub(super) fn replace(&mut self, bytes: &[u8]) {
        self.set_span(HEADROOM, bytes.len());
        self.bytes_mut().copy_from_slice(bytes);
    }
}
