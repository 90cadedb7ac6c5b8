//! Changes to the flow table, which workers see at the next commit.

use std::net::IpAddr;
use std::sync::Arc;

use xtr_model::Flow;
use xtr_model::views::MappingSource;

use super::TableWriter;
use crate::tables::{Flows, PortId, Route, TableId};

#[derive(Default)]
pub(super) struct FlowWriter {
    pub next: Flows,
    has_changed: bool,
    /// Targets that the published table may still name.
    pub replaced: Vec<Route>,
}

impl TableWriter {
    /// `ports` are in order; none removes the entry.
    pub(crate) fn set_receivers(&mut self, vrf: TableId, flow: Flow, ports: Arc<[PortId]>) {
        self.changing_flows().set_receivers(vrf, flow, ports);
    }

    /// The resolved mapping that a packet uses, if it is still watched.
    pub(crate) fn watched_flow(
        &self,
        vrf: TableId,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<Flow> {
        let (flow, route) = self.flows.next.longest_match(vrf, source, destination)?;
        (route.is_watched() && self.source_of(route) == Some(MappingSource::Resolved))
            .then_some(flow)
    }

    pub(super) fn changing_flows(&mut self) -> &mut Flows {
        self.begin();
        self.flows.has_changed = true;
        &mut self.flows.next
    }

    pub(super) fn publish_flows(&mut self) {
        if std::mem::take(&mut self.flows.has_changed) {
            self.tables.flows.set(Some(Arc::new(self.flows.next.clone())), &mut self.garbage);
        }
        self.flows.replaced.drain(..).for_each(|route| self.targets.release(route));
    }
}
