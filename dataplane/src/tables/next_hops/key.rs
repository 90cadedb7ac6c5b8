//! All of a route but its destination. Routes with equal keys share one next-hop group.

use std::net::IpAddr;

use xtr_model::{
    Eid, EidAddress, Locator, MacAddr, NegativeAction, Rloc, Sgt, TunnelLocator, TunnelMapping,
};
use xtr_wire::ip::is_routable;

use crate::tables::{Address, Cause, Needs, OwnerId, TableId, Topology};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupKey {
    pub table: TableId,
    pub owner: OwnerId,
    pub locators: Vec<TunnelLocator>,
    pub action: Option<NegativeAction>,
    pub mac: Option<MacAddr>,
    pub version: Option<u16>,
    /// Of a binding.
    pub is_router: bool,
    /// These three follow from the destination and the configuration.
    pub kind: Kind,
    pub remote_group: Option<Sgt>,
    pub needs: Needs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// An IP prefix, or a source and a destination.
    Routed,
    /// A MAC.
    Bridged,
    /// The EID lies in this local segment's subnet.
    InSubnet(TableId),
    /// The EID is this local segment's subnet, whatever the mapping says.
    Connected(TableId),
    Replicate,
    /// An (S,G) replication list.
    Tree,
    Binding,
    /// A route whose locators are routers on a handoff segment.
    Outside {
        is_default: bool,
    },
}

impl GroupKey {
    pub fn of_mapping(
        topology: &Topology,
        table: TableId,
        owner: OwnerId,
        TunnelMapping { eid, locators, action, mac, version }: TunnelMapping,
    ) -> Self {
        let (kind, (remote_group, needs)) =
            (kind_of(topology, table, eid.address), policy_of(topology, table, eid));
        let is_router = false;
        Self { table, owner, locators, action, mac, version, is_router, kind, remote_group, needs }
    }

    /// For a connected subnet or an outside route.
    pub fn of_routers(table: TableId, owner: OwnerId, kind: Kind, routers: &[IpAddr]) -> Self {
        Self {
            table,
            owner,
            locators: routers.iter().map(|&router| Locator::new(router).into()).collect(),
            action: None,
            mac: None,
            version: None,
            is_router: false,
            kind,
            remote_group: None,
            needs: Needs::NONE,
        }
    }

    pub fn is_mapping(&self) -> bool {
        self.owner != OwnerId::CONNECTED && !matches!(self.kind, Kind::Outside { .. })
    }

    pub fn mapping(&self, eid: Eid) -> TunnelMapping {
        let Self { action, mac, version, .. } = *self;
        TunnelMapping { eid, locators: self.locators.clone(), action, mac, version }
    }

    /// The RLOCs that packets may be sent to. A binding's locators are only for information.
    pub(super) fn peers(&self) -> impl Iterator<Item = Rloc> {
        let is_tunnelled = !matches!(self.kind, Kind::Binding | Kind::Outside { .. });
        let locators = self.locators.iter().filter(move |_| is_tunnelled);
        locators.flat_map(|it| it.locator.hops()).filter(|hop| !hop.lookup).map(|hop| hop.address)
    }
}

fn kind_of(topology: &Topology, table: TableId, eid: EidAddress) -> Kind {
    let prefix = match eid {
        EidAddress::Mac(MacAddr::BROADCAST) => return Kind::Replicate,
        EidAddress::Flow(flow) if flow.is_multicast() => return Kind::Tree,
        EidAddress::Flow(flow) => flow.destination,
        EidAddress::Mac(_) => return Kind::Bridged,
        EidAddress::Ip(_) if topology.segment(table).is_some() => return Kind::Binding,
        EidAddress::Ip(prefix) => prefix,
    };
    let in_subnet = topology.segments_in(table).find_map(|segment| {
        let subnet = segment.gateways().iter().find(|subnet| subnet.contains(&prefix))?;
        let is_all_ours = segment.owns_subnets() && subnet.prefix_len() == prefix.prefix_len();
        Some(if is_all_ours { Kind::Connected(segment.id) } else { Kind::InSubnet(segment.id) })
    });
    in_subnet.unwrap_or(Kind::Routed)
}

/// The tag of the hosts behind a mapping, or why the fast path cannot take its packets.
fn policy_of(topology: &Topology, table: TableId, eid: Eid) -> (Option<Sgt>, Needs) {
    let prefix = match eid.address {
        // The fast path checks only the addresses that it looks up by prefix.
        host if let Ok(Address::Ip(host)) = Address::of(host)
            && !is_routable(host) =>
        {
            return (None, Needs::of(Cause::Dropped));
        }
        _ if !topology.rules.active || topology.groups.is_empty() => return (None, Needs::NONE),
        EidAddress::Flow(flow) if flow.is_multicast() => return (None, Needs::NONE),
        EidAddress::Mac(mac) => {
            return (topology.groups.find(topology.iids_of(table), Some(mac), None), Needs::NONE);
        }
        EidAddress::Flow(flow) => flow.destination,
        EidAddress::Ip(prefix) => prefix,
    };
    if topology.groups.divides(eid.iid, prefix) {
        return (None, Needs::of(Cause::GroupByPrefix));
    }
    (topology.groups.of_remote(eid.iid, prefix.network()), Needs::NONE)
}
