//! One connection's buffers, each with its limit.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use xtr_model::Iid;
use xtr_model::channel::{self, Event, Lines, Reply};

use super::listing::Listing;
use crate::tables::OwnerId;

/// With this much unread by an owner, events that will repeat anyway are left out.
const BUSY_BACKLOG: usize = 4 << 20;
/// An owner that falls this far behind is cut off, and resynchronises when it returns.
const MAX_BACKLOG: usize = 64 << 20;
/// A listing goes on only while less than this is unread.
const LISTING_BACKLOG: usize = 256 << 10;
/// How long a client with a question may take to ask or to read.
const IDLE_LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has not said what it wants yet.
    New,
    Owner(OwnerId),
    /// It has asked for a reload, which has yet to begin.
    WantsReload,
    Reloading,
    /// It reads a capture or a live trace.
    Observing,
    /// It is closed once its answer is written.
    Answered,
}

pub struct Client {
    pub id: ClientId,
    pub role: Role,
    pub input: Lines,
    /// For an owner, the instances whose events it wants, unless it wants all.
    pub iids: Option<BTreeSet<Iid>>,
    /// The rest of a long answer, or of the replay.
    pub listing: Option<Listing>,
    /// Events that wait for the end of the replay.
    deferred: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    pub last_active: Duration,
    /// Nobody reads its output any more.
    is_abandoned: bool,
}

impl Client {
    pub fn new(id: ClientId, now: Duration) -> Self {
        Self {
            id,
            role: Role::New,
            input: Lines::default(),
            iids: None,
            listing: None,
            deferred: Vec::new(),
            output: Vec::new(),
            written: 0,
            last_active: now,
            is_abandoned: false,
        }
    }

    pub fn owner(&self) -> Option<OwnerId> {
        if let Role::Owner(owner) = self.role { Some(owner) } else { None }
    }

    pub fn wants(&self, iid: Iid) -> bool {
        self.iids.as_ref().is_none_or(|iids| iids.contains(&iid))
    }

    pub fn send(&mut self, message: &impl Serialize) {
        if !self.is_abandoned {
            channel::encode(message, &mut self.output);
        }
    }

    pub fn discard_output(&mut self) {
        (self.is_abandoned, self.output, self.written) = (true, Vec::new(), 0);
    }

    /// Returns whether there is still work to do for it.
    pub fn abandon(&mut self) -> bool {
        self.discard_output();
        self.role == Role::WantsReload || self.listing.as_ref().is_some_and(Listing::is_clearing)
    }

    /// A whole answer.
    pub fn send_rows<Row: Serialize>(&mut self, rows: &[Row]) {
        rows.iter().for_each(|row| self.send(&Reply::Row(row)));
        self.send(&Reply::<()>::End(rows.len() as u64));
    }

    pub fn refuse(&mut self, why: impl Into<String>) {
        self.send(&Reply::<()>::Error(why.into()));
    }

    /// Sends an event as part of the replay, if the owner wants it.
    pub fn replay(&mut self, event: &Event) {
        if event.iid().is_none_or(|iid| self.wants(iid)) {
            self.send(event);
        }
    }

    /// Sends an event of the present, after any replay, if the owner wants it.
    pub fn notify(&mut self, event: &Event) {
        let will_repeat =
            matches!(event, Event::Miss { .. } | Event::AwayHit { .. } | Event::Hint(_));
        let is_busy = self.output().len() + self.deferred.len() > BUSY_BACKLOG;
        // A watch is answered in any instance.
        let is_wanted =
            matches!(event, Event::Used(_)) || event.iid().is_none_or(|it| self.wants(it));
        if is_wanted && !(is_busy && will_repeat) {
            let buffer = if self.listing.is_some() { &mut self.deferred } else { &mut self.output };
            channel::encode(event, buffer);
        }
    }

    pub fn end_replay(&mut self) {
        self.send(&Event::Synced);
        self.output.append(&mut std::mem::take(&mut self.deferred));
    }

    pub fn has_room(&self) -> bool {
        self.output().len() < LISTING_BACKLOG
    }

    pub fn may_speak(&self) -> bool {
        matches!(self.role, Role::New | Role::Owner(_) | Role::Observing)
    }

    /// What is still to be written.
    pub fn output(&self) -> &[u8] {
        &self.output[self.written..]
    }

    pub fn note_written(&mut self, len: usize, now: Duration) {
        (self.written, self.last_active) = (self.written + len, now);
        if self.written > self.output().len() {
            self.output.drain(..std::mem::take(&mut self.written));
            self.output.shrink_to(BUSY_BACKLOG);
        }
    }

    pub fn is_too_far_behind(&self) -> bool {
        self.output().len() + self.deferred.len() > MAX_BACKLOG
    }

    pub fn is_done(&self, now: Duration) -> bool {
        match self.role {
            Role::Answered if self.output().is_empty() && self.listing.is_none() => true,
            Role::New | Role::Answered => now >= self.last_active + IDLE_LIMIT,
            Role::Owner(_) | Role::WantsReload | Role::Reloading | Role::Observing => false,
        }
    }
}
