//! Sleeps until there is input or a deadline has come.

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::keeper::Keeper;

/// Which inputs can be read.
pub struct Ready {
    pub signal: bool,
    pub kernel: bool,
    pub tunnels: bool,
    pub handoffs: bool,
    /// Each client, then the listener.
    pub clients: Vec<bool>,
}

impl Keeper {
    pub(super) fn wait(&mut self) -> Result<Ready> {
        let mail = &self.workers.mail;
        mail.keeper.listen();
        let is_idle = self.workers.notices.is_empty() && mail.to_relay.is_empty();
        let deadline = [
            self.recall.deadline(),
            self.border.deadline(),
            self.observation.as_ref().map(|it| it.due),
        ]
        .into_iter()
        .flatten()
        .fold(self.next_tick, Duration::min);
        let pause = if is_idle {
            deadline.saturating_sub(self.started.elapsed()) + Duration::from_millis(1)
        } else {
            Duration::ZERO
        };
        let fixed = [
            self.signals.as_fd(),
            self.underlay.monitor.as_fd(),
            self.tunnel_sockets.as_fd(),
            self.kernel_interfaces.as_fd(),
            mail.keeper.as_fd(),
        ];
        let mut fds: Vec<_> = fixed
            .into_iter()
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .chain(self.clients.poll_fds())
            .collect();
        match poll(&mut fds, PollTimeout::try_from(pause)?) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let mut ready = fds.iter().map(|fd| fd.any().unwrap_or(true));
        let [signal, kernel, tunnels, handoffs, doorbell] =
            std::array::from_fn(|_| ready.next() == Some(true));
        mail.keeper.answer(doorbell);
        Ok(Ready { signal, kernel, tunnels, handoffs, clients: ready.collect() })
    }
}
