//! What the first stage learned of a packet, kept while its table entry is fetched.

use xtr_wire::tunnel::GroupTag;

use super::{BATCH, Packet};
use crate::tables::{PortId, TableId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Via {
    Port,
    /// From a port, but sent to some other MAC than the gateway's.
    PortAstray,
    Tunnel,
    /// This node made it.
    #[default]
    Own,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Job {
    /// Where the destination's search starts.
    pub home: u32,
    pub tag: GroupTag,
    pub table: TableId,
    /// Meaningful when it came from a port.
    pub port: PortId,
    /// Where the tenant's IP packet (routed) or frame (bridged) lies in the buffer.
    pub at: u16,
    pub len: u16,
    /// Its place in the batch.
    pub index: u8,
    pub via: Via,
    /// Meaningful when it came from a tunnel.
    pub outer_ttl: u8,
    pub outer_class: u8,
}

impl Job {
    #[inline(always)]
    pub fn is_from_port(&self) -> bool {
        matches!(self.via, Via::Port | Via::PortAstray)
    }

    #[inline(always)]
    pub fn inner<'p>(&self, packet: &'p Packet<'_>) -> &'p [u8] {
        &packet.buffer[self.at.into()..usize::from(self.at) + usize::from(self.len)]
    }

    #[inline(always)]
    pub fn inner_mut<'p>(&self, packet: &'p mut Packet<'_>) -> &'p mut [u8] {
        &mut packet.buffer[self.at.into()..usize::from(self.at) + usize::from(self.len)]
    }

    /// Cuts the packet down to the tenant's part.
    #[inline(always)]
    pub fn strip(&self, packet: &mut Packet<'_>) {
        packet.set_span(self.at.into(), self.len.into());
    }
}

/// Jobs of one kind, so that the second stage runs one straight loop for each.
pub struct JobList {
    jobs: [Job; BATCH],
    len: usize,
}

impl Default for JobList {
    fn default() -> Self {
        Self { jobs: [Job::default(); BATCH], len: 0 }
    }
}

impl JobList {
    #[inline(always)]
    pub fn push(&mut self, job: Job) {
        self.jobs[self.len % BATCH] = job;
        self.len += 1;
    }

    #[inline(always)]
    pub fn take(&mut self) -> &[Job] {
        &self.jobs[..std::mem::take(&mut self.len)]
    }
}

#[derive(Default)]
pub struct Jobs {
    /// IPv4, then IPv6.
    pub routed: [JobList; 2],
    pub bridged: JobList,
}
