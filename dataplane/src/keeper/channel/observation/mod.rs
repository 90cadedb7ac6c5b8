//! Serves `xtr trace` and `xtr capture`.

mod explain;
mod what_if;
mod words;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use xtr_model::channel::Reply;
use xtr_model::observation::{CapturedPacket, Observed, PacketFilter};

use super::clients::Role;
use crate::keeper::Keeper;
use crate::pipeline::Verdict;
use crate::pipeline::observe::{Observer, Purpose, Record};

const RECORDS: usize = 2048;
const RECORDS_PER_TURN: usize = 256;
/// Workers ring no bell for a record, so that observing costs them no system call.
const POLL: Duration = Duration::from_millis(5);
const HEARTBEAT: Duration = Duration::from_millis(200);

pub struct Observation {
    filter: PacketFilter,
    observer: Arc<Observer>,
    /// By the observers of earlier configurations.
    lost_before: u64,
    pub due: Duration,
    next_heartbeat: Duration,
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

impl Keeper {
    pub(super) fn observe(&mut self, index: usize, purpose: Purpose, filter: PacketFilter) {
        let interfaces = &self.tables.topology.interfaces;
        if let Some(name) =
            filter.interface.as_ref().filter(|&name| interfaces.iter().all(|it| it.name != *name))
        {
            return self.clients.all[index].refuse(format!("this node has no interface {name:?}"));
        }
        if self.clients.all.iter().any(|client| client.role == Role::Observing) {
            return self.clients.all[index].refuse("another capture or live trace is running");
        }
        self.clients.all[index].role = Role::Observing;
        let observer =
            Arc::new(Observer::new(purpose, filter.clone(), self.tables.clone(), RECORDS));
        let (due, next_heartbeat) = (Duration::ZERO, Duration::ZERO);
        self.observation =
            Some(Observation { filter, observer, lost_before: 0, due, next_heartbeat });
    }

    /// Call when the tables have been replaced, before the workers change over.
    pub(in crate::keeper) fn renew_observer(&mut self) {
        if let Some(Observation { filter, observer, lost_before, .. }) = &mut self.observation {
            let unread = std::iter::from_fn(|| observer.next(|_| ())).take(RECORDS).count();
            *lost_before += observer.lost() + unread as u64;
            *observer = Arc::new(Observer::new(
                observer.purpose,
                filter.clone(),
                self.tables.clone(),
                RECORDS,
            ));
            self.workers.observer = Some(observer.clone());
        }
    }

    pub(in crate::keeper) fn serve_observer(&mut self, now: Duration) -> Result<()> {
        let client = self.clients.all.iter().position(|client| client.role == Role::Observing);
        self.observation.take_if(|_| client.is_none());
        let observer = self.observation.as_ref().map(|observation| observation.observer.clone());
        if observer.as_ref().map(Arc::as_ptr) != self.workers.observer.as_ref().map(Arc::as_ptr) {
            self.workers.observer = observer.clone();
            self.redeal(now)?;
        }
        let Some((index, observer)) = client.zip(observer) else { return Ok(()) };
        let room = if self.clients.all[index].has_room() { RECORDS_PER_TURN } else { 0 };
        let mut rows: Vec<_> =
            std::iter::from_fn(|| observer.next(|record| self.row(&observer, record)))
                .take(room)
                .collect();
        let Some(observation) = &mut self.observation else { return Ok(()) };
        observation.due = if rows.len() == RECORDS_PER_TURN { now } else { now + POLL };
        if now >= observation.next_heartbeat && room > 0 {
            observation.next_heartbeat = now + HEARTBEAT;
            rows.insert(0, Observed::Watching { lost: observation.lost_before + observer.lost() });
        }
        rows.iter().for_each(|row| self.clients.all[index].send(&Reply::Row(row)));
        Ok(())
    }

    fn row(&self, observer: &Observer, record: &Record) -> Observed {
        if observer.purpose == Purpose::Trace {
            return Observed::Trace(self.explain(observer, record));
        }
        Observed::Packet(CapturedPacket {
            time_us: microseconds(record.time),
            interface: record.interface.map(|id| self.tables.topology.interface(id).name.clone()),
            is_outbound: matches!(record.verdict, Verdict::Send(_)),
            drop: match record.verdict {
                Verdict::Drop(reason) => Some(reason.name().to_owned()),
                _ => None,
            },
            frame: record.frame.clone(),
        })
    }
}
