//! Work that may block, on a thread of its own, so that the control thread never does.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, bail};

use crate::io::doorbell::Doorbell;

/// Dropping it waits for its end.
pub struct Task<T> {
    outcome: Receiver<T>,
    arrived: Option<T>,
    thread: Option<JoinHandle<()>>,
}

impl<T: Send + 'static> Task<T> {
    /// `doorbell` rings at its end.
    pub fn spawn(
        name: &str,
        doorbell: &Arc<Doorbell>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Self> {
        let ((report, outcome), doorbell) = (sync_channel(1), doorbell.clone());
        let thread = thread::Builder::new().name(name.to_owned()).spawn(move || {
            let _ = report.send(work());
            doorbell.ring();
        });
        let thread = thread.with_context(|| format!("cannot start the thread {name}"))?;
        Ok(Self { outcome, arrived: None, thread: Some(thread) })
    }

    /// An error if its thread has panicked.
    pub fn is_done(&mut self) -> Result<bool> {
        if self.arrived.is_none() {
            match self.outcome.try_recv() {
                Ok(outcome) => self.arrived = Some(outcome),
                Err(TryRecvError::Empty) => {}
                Err(TryRecvError::Disconnected) => bail!("a thread has ended without a result"),
            }
        }
        Ok(self.arrived.is_some())
    }

    /// Waits for it, unless it [`Self::is_done`].
    pub fn finish(mut self) -> Result<T> {
        let outcome = self.arrived.take().or_else(|| self.outcome.recv().ok());
        // Its thread has nothing left to do.
        self.thread = None;
        outcome.context("a thread has ended without a result")
    }
}

/// The outcome of the task in `slot`, if that is done.
pub fn take_done<T: Send + 'static>(slot: &mut Option<Task<T>>) -> Result<Option<T>> {
    let is_done = slot.as_mut().map_or(Ok(false), Task::is_done)?;
    slot.take_if(|_| is_done).map(Task::finish).transpose()
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
