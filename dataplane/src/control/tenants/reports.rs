//! What workers, DHCP servers and the channel's owners say of hosts.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use tracing::warn;
use xtr_model::{MacAddr, Rloc, Sgt};
use xtr_wire::ip::is_routable;

use super::hosts::{Key, Lease, OnSegment};
use super::{Grant, Tenants, Turn};
use crate::control::frames;
use crate::pipeline::{DropReason, Origin, PROBES_PER_SECOND, Sighting, Sign};
use crate::tables::{Address, OwnerId, Port, PortState, TableError, TableId};

/// Between two defences of the gateway's address on a port (RFC 5227 section 2.4).
const DEFENCE_INTERVAL: Duration = Duration::from_secs(10);
/// Between two warnings of a clash that nothing can be done about.
const REMINDER_INTERVAL: Duration = Duration::from_mins(10);
const WHOSE_PER_SECOND: u32 = 200;
const MAX_SUBNET_PEERS: usize = 255;

impl Tenants {
    pub(in crate::control) fn see(&mut self, sighting: Sighting, turn: &mut Turn<'_>) {
        let Sighting { port, mac, .. } = sighting;
        if turn.tables.port_state(port) == PortState::Blocked {
            return;
        } else if sighting.is_echo {
            return self.loops.defer(sighting, turn.now);
        }
        let segment = self.topology[port].segment;
        if sighting.is_source {
            self.learned.forget(segment, mac, turn.tables);
            // It may have brought its multicast groups from another port.
            if self.hosts.station(segment, mac).is_none_or(|station| station.port != port) {
                self.memberships.ask_newcomer(&self.topology[port], turn.now);
            }
        }
        self.arbiter(turn).see(sighting);
    }

    /// A MAC has shown no address, on a segment that is only routed. `others` are the nodes in use.
    pub(in crate::control) fn follow_mac(
        &mut self,
        port: &Port,
        mac: MacAddr,
        others: impl Iterator<Item = Rloc>,
        turn: &mut Turn<'_>,
    ) {
        let [_, _, limit] = &self.limits;
        if limit.allows_burst(WHOSE_PER_SECOND, Duration::from_secs(1), turn.now)
            && !self.arbiter(turn).follow_mac(port.id, mac)
        {
            self.arbiter(turn).ask_whose(port.id, mac, others);
        }
    }

    /// A station has been heard behind another node.
    pub(in crate::control) fn learn(
        &mut self,
        segment: TableId,
        mac: MacAddr,
        from: Rloc,
        turn: &mut Turn<'_>,
    ) {
        if self.topology.segment(segment).is_some_and(|segment| segment.learns()) {
            self.hosts.lose_station(segment, mac, turn.tables, turn.out);
            self.learned.seen(segment, mac, from, turn.now, turn.tables);
        }
    }

    /// Looks for a silent host that a packet is waiting for.
    pub(in crate::control) fn search(
        &self,
        segment: TableId,
        address: IpAddr,
        turn: &mut Turn<'_>,
    ) {
        let [limit, ..] = &self.limits;
        let segment =
            self.topology.segment(segment).filter(|_| limit.allows(PROBES_PER_SECOND, turn.now));
        turn.out.frames.extend(segment.map(|segment| frames::search(segment, address)));
    }

    /// The same for another node's packet. Each node that has the subnet is asked, so it stays here.
    pub(in crate::control) fn search_for_peer(
        &self,
        vrf: TableId,
        address: IpAddr,
        turn: &mut Turn<'_>,
    ) {
        let [_, limit, _] = &self.limits;
        let segment =
            self.topology.segments_in(vrf).find(|it| it.admits(address) && !it.is_handoff());
        if let Some(segment) = segment
            .filter(|_| limit.allows_burst(PROBES_PER_SECOND, Duration::from_millis(250), turn.now))
        {
            turn.out.frames.push((
                frames::to_segment(segment, false),
                frames::request(segment, address, None),
            ));
        }
    }

    pub(in crate::control) fn set_subnet_peers(
        &mut self,
        vrf: TableId,
        subnet: IpNet,
        mut peers: Vec<Rloc>,
        turn: &mut Turn<'_>,
    ) {
        let topology = self.topology.clone();
        let mut segments = topology.segments_in(vrf).filter(|segment| !segment.is_handoff());
        let Some(segment) = segments.find(|it| it.gateways().iter().any(|it| it.trunc() == subnet))
        else {
            return;
        };
        peers.retain(|peer| !self.ownership.rlocs.contains(peer));
        peers.truncate(MAX_SUBNET_PEERS);
        self.ownership.subnet_peers.insert((segment.id, subnet), peers);
        self.follow_subnet_peers(segment.id, turn);
    }

    pub(super) fn follow_subnet_peers(&mut self, segment: TableId, turn: &mut Turn<'_>) {
        let gateways = self.topology.segment(segment).map_or(&[][..], |segment| segment.gateways());
        let mut peers = gateways
            .iter()
            .filter_map(|it| self.ownership.subnet_peers.get(&(segment, it.trunc())));
        self.hosts.set_shared(segment, peers.any(|peers| !peers.is_empty()), turn.tables, turn.out);
    }

    /// An owner says that a host has moved. It is let go at once, and asked whether that is so.
    pub(in crate::control) fn mark_away(
        &mut self,
        owner: OwnerId,
        key @ (table, address): Key,
        turn: &mut Turn<'_>,
    ) -> Result<(), TableError> {
        let resident =
            self.hosts.residents.get(&key).map(|it| (self.topology[it.port].segment, *it));
        let held = resident.map(|(segment, resident)| match address {
            Address::Mac(mac) => (segment, self.hosts.addresses_of(segment, mac)),
            Address::Ip(address) => {
                (segment, vec![(address, self.hosts.as_holder(address, &resident))])
            }
        });
        let outcome = self.hosts.mark_away(owner, key, turn.tables, turn.out);
        let (segment, holders) = held.unwrap_or((table, Vec::new()));
        for (ip, holder) in holders {
            let peers = turn.tables.peers_of(table, address);
            self.arbiter(turn).lose((segment, ip), holder, peers);
        }
        outcome
    }

    /// A host uses the gateway's address, or without one its MAC.
    pub(in crate::control) fn clash(
        &mut self,
        port: &Port,
        mac: MacAddr,
        address: Option<IpAddr>,
        turn: &mut Turn<'_>,
    ) {
        let (segment, name) = (self.topology.segment_of(port), self.topology.port_name(port.id));
        if self.clashes.contains_key(&(port.id, address)) {
            return;
        }
        self.clashes.insert(
            (port.id, address),
            turn.now + address.map_or(REMINDER_INTERVAL, |_| DEFENCE_INTERVAL),
        );
        let Some(address) = address else {
            return warn!(
                "a virtual router on {name} uses {mac}, which is also the gateway MAC of segment {}, and so \
                 gets none of its traffic; give it another group number, or change `gateway-mac`",
                segment.config.name
            );
        };
        warn!("{mac} on {name} uses the gateway's address {address}");
        turn.out
            .frames
            .push((Origin::ToPort(port.id), frames::claim(segment, port.own_mac, address, true)));
    }

    /// Takes a client's frame, or a server's packet.
    pub(in crate::control) fn relay_dhcp(
        &mut self,
        origin: Origin,
        bytes: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<(), DropReason> {
        let relayed =
            self.dhcp.relay(&self.topology, self.loops.rloc, (origin, bytes), turn.now)?;
        // First, so that the host is known before it can use its lease.
        relayed.grants.into_iter().for_each(|grant| self.grant(grant, turn));
        turn.out.frames.extend(relayed.frames);
        Ok(())
    }

    pub(in crate::control) fn grant(
        &mut self,
        Grant { port, mac, address, seconds }: Grant,
        turn: &mut Turn<'_>,
    ) {
        let segment = self.topology.segment_of(&self.topology[port]);
        let at = (segment.id, address);
        let is_possible = segment.admits(address)
            || segment.switches && segment.gateway_towards(address).is_none();
        if seconds == 0 {
            // Anyone could send a release in another's name.
            if self.hosts.holder(at).is_none_or(|holder| holder.port == port) {
                self.end_lease(at, mac, turn);
            }
        } else if is_possible && is_routable(address) && mac.is_station() {
            let until = turn.now + Duration::from_secs(seconds.into());
            if self.hosts.leases.insert(at, Lease { mac, until }) {
                self.see(Sighting::new(port, mac, Some(address), Sign::Data), turn);
            }
        }
    }

    pub(in crate::control) fn end_lease(
        &mut self,
        at: OnSegment,
        mac: MacAddr,
        turn: &mut Turn<'_>,
    ) {
        if self.hosts.leases.get(at).is_none_or(|lease| lease.mac != mac) {
            return;
        }
        self.hosts.leases.remove(at);
        match self.hosts.holder(at).filter(|holder| holder.mac == mac) {
            Some(holder) if self.hosts.may_have(holder.port, mac, at.1) => {
                self.hosts.doubt(at, turn.tables)
            }
            Some(_) => self.hosts.withdraw_address(at, turn.tables, turn.out),
            None => {}
        }
    }

    /// Returns whether that changes anything.
    pub(in crate::control) fn set_group(
        &mut self,
        mac: MacAddr,
        sgt: Option<Sgt>,
        turn: &mut Turn<'_>,
    ) -> Result<bool, TableError> {
        let has_changed = turn.tables.assign_group(mac, sgt)?;
        if has_changed {
            self.group_changes += 1;
            self.hosts.regroup(mac, turn.tables)?;
        }
        Ok(has_changed)
    }
}
