//! What reaches a tunnel endpoint through the kernel, and not through XDP.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags};

use super::Underlay;
use crate::pipeline::{Counters, Origin};
use crate::tables::TableWriter;

pub struct TunnelSockets {
    epoll: Epoll,
}

impl TunnelSockets {
    /// Needs `CAP_NET_RAW`.
    pub fn open() -> Result<Self> {
        Ok(Self { epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)? })
    }

    pub fn follow(&mut self, _: &mut Underlay, _: &mut TableWriter, _now: Duration) {}

    pub fn read(
        &mut self,
        _: &mut Underlay,
        _: &mut TableWriter,
        _: &Counters,
        _now: Duration,
    ) -> Vec<(Origin, Vec<u8>)> {
        Vec::new()
    }
}

impl AsFd for TunnelSockets {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
