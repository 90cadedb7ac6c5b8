//! Serves `xtr trace` and `xtr capture`.

mod dry_run;
mod explain;
mod words;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use xtr_model::observation::{CapturedPacket, Observed, PacketFilter};

pub use self::dry_run::dry_run;
use self::explain::Explainer;
use super::{Machine, Node};
use crate::pipeline::Verdict;
use crate::pipeline::observe::{Observer, Purpose, Record};
use crate::tables::Topology;

const RECORDS: usize = 2048;
const RECORDS_PER_SLICE: usize = 256;
/// Workers ring no bell for a record, so that observing costs them no system call.
const POLL: Duration = Duration::from_millis(5);
const HEARTBEAT: Duration = Duration::from_millis(200);

/// A capture or a live trace.
pub struct Observation {
    filter: PacketFilter,
    pub observer: Arc<Observer>,
    /// By the observers of earlier configurations.
    lost_before: u64,
    /// Absent until the workers have the observer, since the first row tells the client that they do.
    due: Option<Duration>,
    next_heartbeat: Duration,
}

fn microseconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

impl Observation {
    pub fn new(purpose: Purpose, filter: PacketFilter, topology: &Arc<Topology>) -> Self {
        let observer = Arc::new(Observer::new(purpose, filter.clone(), topology.clone(), RECORDS));
        Self { filter, observer, lost_before: 0, due: None, next_heartbeat: Duration::ZERO }
    }

    pub fn begin(&mut self) {
        self.due.get_or_insert(Duration::ZERO);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.due
    }

    /// Records that are still unread name the old rules, and are counted as lost.
    pub fn renew(&mut self, topology: &Arc<Topology>) {
        let unread = std::iter::from_fn(|| self.observer.next(|_| ())).take(RECORDS).count();
        let lost_before = self.lost_before + self.observer.lost() + unread as u64;
        *self =
            Self { lost_before, ..Self::new(self.observer.purpose, self.filter.clone(), topology) };
    }

    pub fn next_rows(
        &mut self,
        has_room: bool,
        now: Duration,
        node: &Node,
        machine: &dyn Machine,
    ) -> Vec<Observed> {
        let Some(due) = &mut self.due else { return Vec::new() };
        let explainer = Explainer { node, machine, observer: &self.observer };
        let rows = std::iter::from_fn(|| self.observer.next(|record| row(&explainer, record)));
        let mut rows: Vec<_> = rows.take(if has_room { RECORDS_PER_SLICE } else { 0 }).collect();
        *due = if rows.len() == RECORDS_PER_SLICE { now } else { now + POLL };
        if now >= self.next_heartbeat && has_room {
            self.next_heartbeat = now + HEARTBEAT;
            rows.insert(0, Observed::Watching { lost: self.lost_before + self.observer.lost() });
        }
        rows
    }
}

fn row(explainer: &Explainer<'_>, record: &Record) -> Observed {
    if explainer.observer.purpose == Purpose::Trace {
        return Observed::Trace(explainer.explain(record));
    }
    Observed::Packet(CapturedPacket {
        time_us: microseconds(record.time),
        interface: record.interface.map(|id| explainer.name_of(id).to_owned()),
        is_outbound: matches!(record.verdict, Verdict::Send(_)),
        drop: match record.verdict {
            Verdict::Drop(reason) => Some(reason.name().to_owned()),
            _ => None,
        },
        frame: record.frame.clone(),
    })
}
