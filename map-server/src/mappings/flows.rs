//! Which source/destination pairs are registered.

use ahash::AHashMap;
use xtr_lisp::PrefixIndex;
use xtr_model::{Eid, Flow};

/// The flow between two prefixes.
pub fn joined(source: Eid, destination: Eid) -> Eid {
    let flow = source.ip_prefix().zip(destination.ip_prefix());
    flow.map_or(destination, |(from, to)| {
        Eid::flow(destination.iid, Flow { source: from, destination: to })
    })
}

#[derive(Default)]
pub struct Flows {
    pub destinations: PrefixIndex,
    sources: AHashMap<Eid, PrefixIndex>,
}

impl Flows {
    pub fn set(&mut self, source: Eid, destination: Eid, present: bool) {
        let sources = self.sources.entry(destination).or_default();
        if present {
            sources.insert(source);
            return self.destinations.insert(destination);
        }
        sources.remove(source);
        if sources.is_empty() {
            self.sources.remove(&destination);
            self.destinations.remove(destination);
        }
    }

    /// The flows that hold this pair. The best is last: longest destination, then longest source.
    pub fn covering(&self, source: Eid, destination: Eid) -> impl Iterator<Item = Eid> {
        self.toward(destination).flat_map(move |(to, sources)| {
            sources.covering(source).map(move |from| joined(from, to))
        })
    }

    /// Whether a flow to `destination` comes from only a part of `source`.
    pub fn splits(&self, source: Eid, destination: Eid) -> bool {
        self.toward(destination).any(|(_, sources)| sources.has_more_specific(source))
    }

    fn toward(&self, destination: Eid) -> impl Iterator<Item = (Eid, &PrefixIndex)> {
        self.destinations.covering(destination).filter_map(|to| Some((to, self.sources.get(&to)?)))
    }
}
