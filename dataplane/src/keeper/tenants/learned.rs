//! Remote stations learned from tunnel traffic, on segments with `learn`. They age as hosts do,
//! but are not probed.

use std::time::Duration;

use ahash::AHashMap;
use xtr_model::views::MappingSource;
use xtr_model::{EidAddress, Locator, MacAddr, Mapping, Rloc};

use super::hosts::trusted_for;
use crate::tables::{Renumbering, TableId, TableWriter, Topology};

/// Beyond this, frames to new stations are flooded.
const MAX_LEARNED: usize = 1 << 18;

struct Station {
    is_watched: bool,
    until: Duration,
}

#[derive(Default)]
pub struct Learned(AHashMap<(TableId, MacAddr), Station>);

fn ageing(writer: &TableWriter, segment: TableId) -> Duration {
    writer
        .tables()
        .topology
        .segment(segment)
        .map_or(Duration::ZERO, |segment| segment.config.ageing)
}

fn remove(segment: TableId, mac: MacAddr, writer: &mut TableWriter) {
    if let Some(eid) = writer.tables().topology.eid(segment, EidAddress::Mac(mac)) {
        // The EID is one of this node's instances, which is all that could be wrong.
        let _ = writer.remove(eid, MappingSource::Learned);
    }
}

impl Learned {
    pub fn seen(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        from: Rloc,
        now: Duration,
        writer: &mut TableWriter,
    ) {
        if (self.0.len() < MAX_LEARNED || self.0.contains_key(&(segment, mac)))
            && let Some(eid) = writer.tables().topology.eid(segment, EidAddress::Mac(mac))
            && writer
                .install(Mapping::positive(eid, vec![Locator::new(from)]), MappingSource::Learned)
                .is_ok()
        {
            self.0.insert(
                (segment, mac),
                Station { is_watched: false, until: now + trusted_for(ageing(writer, segment)) },
            );
        }
    }

    pub fn forget(&mut self, segment: TableId, mac: MacAddr, writer: &mut TableWriter) {
        if self.0.remove(&(segment, mac)).is_some() {
            remove(segment, mac, writer);
        }
    }

    /// Their mappings move to the new tables with all the others.
    pub fn renumber(&mut self, renumbering: &Renumbering, new: &Topology) {
        let renumbered = |((segment, mac), station)| {
            let segment = new.segment(renumbering.table(segment)?)?;
            segment.learns().then_some(((segment.id, mac), station))
        };
        self.0 = self.0.drain().filter_map(renumbered).collect();
    }

    pub fn age(&mut self, now: Duration, writer: &mut TableWriter) {
        self.0.retain(|&(segment, mac), station| {
            if station.until > now {
                return true;
            }
            if station.is_watched {
                remove(segment, mac, writer);
                return false;
            }
            writer.watch(segment, EidAddress::Mac(mac), MappingSource::Learned, true);
            *station = Station { is_watched: true, until: now + ageing(writer, segment) };
            true
        });
    }
}
