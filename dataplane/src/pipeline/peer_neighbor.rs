//! ARP and neighbour discovery from a peer that takes a routed VXLAN instance for a LAN, as a Linux
//! VXLAN device does. Any MAC will do as the answer, since routing ignores it.

use std::net::IpAddr;

use xtr_model::config::{Encap, Instance};
use xtr_wire::Header;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::tunnel::GroupTag;
use zerocopy::IntoBytes;

use super::job::Job;
use super::neighbor::Message;
use super::{DropReason, Packet, Pass, Step, Verdict, bridge, decap, encap};
use crate::tables::{InterfaceId, Local, NextHop, Route, TableId, Tunnel};

impl Pass<'_> {
    /// Answers back the way that the request came, so that the peer needs no mapping.
    pub(super) fn answer_peer(
        &mut self,
        packet: &mut Packet<'_>,
        job: &Job,
        request: &Message,
        interface: InterfaceId,
    ) -> Step<Verdict> {
        let topology = self.view.topology;
        let (&outer, _) = EthernetHeader::split(packet.bytes()).ok_or(DropReason::Malformed)?;
        let (peer, own) = decap::endpoints(packet)?;
        let is_ours = request
            .question()
            .is_some_and(|target| !request.is_about(target) && self.leads_here(job.table, target));
        let instance = topology
            .instance(job.table)
            .filter(|_| is_ours && !own.is_multicast())
            .ok_or(DropReason::NotLocal)?;
        if !self.may_answer(job) {
            return Err(DropReason::RateLimit.into());
        }
        let hop = NextHop {
            interface,
            own_mac: outer.destination,
            neighbor_mac: outer.source,
            source: own,
            mtu: u16::MAX,
            weight: 1,
        };
        let tunnel = Tunnel::new(
            &topology.underlay,
            Instance { encap: Encap::Vxlan, ..instance },
            peer,
            &hop,
            None,
        );
        let (to, carried) = request.write_reply(packet, hop.own_mac, true)?;
        packet.prepend(EthernetHeader::new(to, hop.own_mac, carried).as_bytes());
        self.counters.answered.add(1);
        let outer = bridge::outer_for(packet.bytes(), GroupTag::default());
        Ok(encap::encapsulate(packet, &tunnel.ok_or(DropReason::Malformed)?, outer))
    }

    /// Whether `address` is here, or in a subnet of ours and not known to be elsewhere.
    fn leads_here(&self, vrf: TableId, address: IpAddr) -> bool {
        let entry = self.view.entry(vrf, address);
        !matches!(entry.local, Local::NONE | Local::AWAY)
            || entry.route == Route::NONE
                && self.view.topology.segments_in(vrf).any(|segment| segment.admits(address))
    }
}
