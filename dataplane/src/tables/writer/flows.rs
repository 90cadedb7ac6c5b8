//! Changes to the flow table, which workers see at the next commit.

use std::sync::Arc;

use ahash::AHashSet;
use xtr_model::Flow;

use super::TableWriter;
use crate::tables::{Cause, Flows, PortId, Route, TableId};

#[derive(Default)]
pub(super) struct FlowWriter {
    pub next: Flows,
    changed: AHashSet<TableId>,
    /// Next-hop groups that the published table may still name.
    pub replaced: Vec<Route>,
}

impl TableWriter {
    /// `ports` are in order; none removes the entry.
    pub(crate) fn set_receivers(&mut self, vrf: TableId, flow: Flow, ports: Arc<[PortId]>) {
        self.changing_flows(vrf).set_receivers(vrf, flow, ports);
    }

    pub(super) fn changing_flows(&mut self, table: TableId) -> &mut Flows {
        self.begin();
        self.flows.changed.insert(table);
        &mut self.flows.next
    }

    pub(super) fn publish_flows(&mut self) {
        if !self.flows.changed.is_empty() {
            self.tables.flows.set(Some(Arc::new(self.flows.next.clone())), &mut self.garbage);
        }
        for table in self.flows.changed.drain() {
            self.topology.set_need(table, Cause::SourceMapping, self.flows.next.has_unicast(table));
        }
        self.flows.replaced.drain(..).for_each(|route| self.next_hops.release(route));
    }
}
