//! Remote stations learned from tunnel traffic, on segments with `learn`. They age as hosts do,
//! but are not probed.

use std::time::Duration;

use ahash::AHashMap;
use xtr_model::views::MappingSource;
use xtr_model::{EidAddress, Locator, MacAddr, Mapping, Rloc};

use super::hosts::trusted_for;
use crate::tables::{OwnerId, TableId, TableWriter, Topology};

/// Beyond this, frames to new stations are flooded.
const MAX_LEARNED: usize = 1 << 18;

struct Station {
    is_watched: bool,
    until: Duration,
}

#[derive(Default)]
pub struct Learned(AHashMap<(TableId, MacAddr), Station>);

fn ageing(tables: &TableWriter, segment: TableId) -> Duration {
    tables.topology().segment(segment).map_or(Duration::ZERO, |segment| segment.config.ageing)
}

fn remove(segment: TableId, mac: MacAddr, tables: &mut TableWriter) {
    if let Some(eid) = tables.topology().eid(segment, EidAddress::Mac(mac)) {
        // The EID is one of this node's instances, which is all that could be wrong.
        let _ = tables.remove(eid, MappingSource::Learned);
    }
}

impl Learned {
    pub fn seen(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        from: Rloc,
        now: Duration,
        tables: &mut TableWriter,
    ) {
        if (self.0.len() < MAX_LEARNED || self.0.contains_key(&(segment, mac)))
            && let Some(eid) = tables.topology().eid(segment, EidAddress::Mac(mac))
            && tables
                .install(Mapping::positive(eid, vec![Locator::new(from)]), MappingSource::Learned)
                .is_ok()
        {
            self.0.insert(
                (segment, mac),
                Station { is_watched: false, until: now + trusted_for(ageing(tables, segment)) },
            );
        }
    }

    pub fn forget(&mut self, segment: TableId, mac: MacAddr, tables: &mut TableWriter) {
        if self.0.remove(&(segment, mac)).is_some() {
            remove(segment, mac, tables);
        }
    }

    /// Call when the tables have a new topology.
    pub fn forget_where_not_learning(&mut self, old: &Topology, tables: &mut TableWriter) {
        let new = tables.topology().clone();
        let learns = |segment| new.segment(segment).is_some_and(|segment| segment.learns());
        if old.segments.iter().any(|segment| segment.learns() && !learns(segment.id)) {
            let gone = self.0.extract_if(|&(segment, _), _| !learns(segment));
            gone.for_each(|((segment, mac), _)| remove(segment, mac, tables));
        }
    }

    pub fn age(&mut self, now: Duration, tables: &mut TableWriter) {
        self.0.retain(|&(segment, mac), station| {
            if station.until > now {
                return true;
            }
            if station.is_watched {
                remove(segment, mac, tables);
                return false;
            }
            tables.watch(OwnerId::LEARNED, segment, EidAddress::Mac(mac), true);
            *station = Station { is_watched: true, until: now + ageing(tables, segment) };
            true
        });
    }
}
