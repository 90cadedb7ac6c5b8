//! Goes through the FIB a slice at a time, while it changes.

use std::ops::ControlFlow;

use xtr_model::EidAddress;

use super::{Candidate, TableWriter};
use crate::tables::TableId;
use crate::tables::entry::{self, FIRST_OUTSIDE_ROOT, from_trie_key};
use crate::tables::rib::Destination;

/// Empty slots that cost as much as one entry.
const SLOTS_PER_STEP: usize = 32;

/// An entry that is there from start to end is met exactly once.
pub struct Walk {
    /// The tries that are still to come, last first, and the address at which the last goes on.
    roots: Vec<usize>,
    from: u128,
    /// With a `None` for each empty slot, so that a slice of an emptied table is short too.
    addresses: Box<dyn Iterator<Item = Option<(TableId, EidAddress)>> + Send>,
}

impl TableWriter {
    pub(crate) fn walk_mappings(&self) -> Walk {
        self.walk(self.topology.tables(), false)
    }

    /// Over the prefixes of these tables, and the exact entries of all.
    pub(super) fn walk(&self, tables: impl Iterator<Item = TableId>, with_outside: bool) -> Walk {
        let mut roots: Vec<_> =
            tables.flat_map(|it| [0, 1].map(|v6| it.index() * 2 + v6)).collect();
        if with_outside {
            roots.extend(roots.clone().into_iter().map(|root| root + FIRST_OUTSIDE_ROOT));
        }
        roots.reverse();
        let narrow = self.narrow.slots().map(|key| key.map(entry::from_narrow_key));
        let exact = narrow.chain(self.wide.slots().map(|key| key.map(entry::from_wide_key)));
        let flows = self.flows.next.keys().map(|(table, it)| Some((table, EidAddress::Flow(it))));
        let addresses = (exact.map(|slot| slot.map(|(table, address)| (table, address.into()))))
            .chain(Vec::from_iter(flows));
        Walk { roots, from: 0, addresses: Box::new(addresses) }
    }

    /// The candidates among the walk's next `steps` entries or so; `None` at its end.
    pub(crate) fn next_candidates(&self, walk: &mut Walk, steps: usize) -> Option<Vec<Candidate>> {
        let candidates = |at| match at {
            Destination::Eid(table, eid) => self.candidates(table, eid),
            Destination::Outside(..) => Vec::new(),
        };
        Some(self.next_destinations(walk, steps)?.into_iter().flat_map(candidates).collect())
    }

    pub(super) fn next_destinations(
        &self,
        walk: &mut Walk,
        steps: usize,
    ) -> Option<Vec<Destination>> {
        let mut found = Vec::new();
        while let Some(&root) = walk.roots.last() {
            let mut last = None;
            let paused =
                self.prefixes.visit_from(&self.tables.prefixes, root, walk.from, &mut |prefix| {
                    // Prefixes that start at one address stay together, so that an address marks the place.
                    if last.replace(prefix.bits) != Some(prefix.bits) && found.len() >= steps {
                        return ControlFlow::Break(prefix.bits);
                    }
                    let (table, prefix) = from_trie_key(root, prefix);
                    found.push(match root < FIRST_OUTSIDE_ROOT {
                        true => Destination::Eid(table, EidAddress::Ip(prefix)),
                        false => Destination::Outside(table, prefix),
                    });
                    ControlFlow::Continue(())
                });
            if let ControlFlow::Break(from) = paused {
                walk.from = from;
                return Some(found);
            }
            walk.roots.pop();
            walk.from = 0;
        }
        for _ in 0..steps * SLOTS_PER_STEP {
            let Some(slot) = walk.addresses.next() else {
                return (!found.is_empty()).then_some(found);
            };
            found.extend(slot.map(|(table, eid)| Destination::Eid(table, eid)));
            if found.len() >= steps {
                break;
            }
        }
        Some(found)
    }
}
