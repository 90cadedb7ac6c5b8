//! The dry run of a synthetic packet: a pipeline of its own runs it on the live tables, and its counters,
//! punts and output are thrown away.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use etherparse::{IpNumber, PacketBuilder};
use xtr_model::MacAddr;
use xtr_model::observation::{PacketFilter, SyntheticPacket, Trace, TraceStep};
use xtr_wire::ethernet::ether_type;
use xtr_wire::ip::protocol;

use super::explain::{Explainer, drop_step, step};
use crate::control::{Machine, Node, frames};
use crate::pipeline::observe::{Observer, Purpose, from_peer};
use crate::pipeline::{Copies, HEADROOM, Packet, Pipeline, Verdict};
use crate::rcu::Reader;
use crate::tables::{InterfaceId, NextHopGroup, Port, TableId, View};

/// Stands in for a MAC that the node does not know.
const UNKNOWN_MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 0]);
const BUFFER_LEN: usize = HEADROOM + 12_288;
const MAX_SIZE: u16 = 12_000;
/// Copies of a flooded packet that get a line each.
const MAX_COPIES: usize = 64;

/// Lends one buffer again and again, and keeps what was written to it.
struct Kept<'m> {
    buffer: Option<&'m mut [u8]>,
    copies: Vec<(Vec<u8>, Verdict)>,
}

impl<'m> Copies<'m> for Kept<'m> {
    fn buffer(&mut self, _len: usize) -> Option<&'m mut [u8]> {
        self.buffer.take()
    }

    fn dispose(&mut self, copy: Packet<'m>, verdict: Verdict) {
        self.copies.push((copy.bytes().to_vec(), verdict));
        self.buffer = Some(copy.into_buffer());
    }
}

pub fn dry_run(node: &Node, machine: &dyn Machine, question: &SyntheticPacket) -> Result<Trace> {
    let (tables, topology) = (node.tables.tables(), node.tables.topology());
    let (interface, frame) = synthesise(node, &tables.view(&Reader::new().pin()), question)?;
    let observer =
        Arc::new(Observer::new(Purpose::Trace, PacketFilter::default(), topology.clone(), 1));
    let explainer = Explainer { node, machine, observer: &observer };
    let mut pipeline = Pipeline::new(tables.clone());
    pipeline.set_observer(Some(observer.clone()));
    let (mut buffer, mut spare) = (vec![0; BUFFER_LEN], vec![0; BUFFER_LEN]);
    buffer[HEADROOM..][..frame.len()].copy_from_slice(&frame);
    let mut batch = [Packet::received(&mut buffer, frame.len(), interface)];
    pipeline.process(&mut batch, Duration::ZERO);
    let trace = observer.next(|record| explainer.explain(record));
    let mut trace = trace.context("the packet left no trace")?;
    if batch[0].verdict() == Verdict::Flood {
        let mut kept = Kept { buffer: Some(&mut spare), copies: Vec::new() };
        if let Verdict::Drop(reason) = pipeline.flood(&batch[0], &mut kept, Duration::ZERO) {
            trace.steps.push(drop_step(reason));
        }
        let copies = kept.copies.iter().take(MAX_COPIES);
        trace.steps.extend(copies.map(|(frame, verdict)| copy_step(&explainer, frame, *verdict)));
        let more = kept.copies.len().saturating_sub(MAX_COPIES);
        trace.steps.extend((more > 0).then(|| step("copy", format!("and {more} more"))));
    }
    Ok(trace)
}

fn copy_step(explainer: &Explainer<'_>, frame: &[u8], verdict: Verdict) -> TraceStep {
    match verdict {
        Verdict::Send(id) | Verdict::Fragment(id, _) => {
            let sent = explainer.observer.headers(frame, Some(id));
            let peer =
                sent.tunnel.and(sent.outer.addresses).map(|[_, peer]| format!(", to {peer}"));
            step("copy", format!("on {}{}", explainer.name_of(id), peer.unwrap_or_default()))
        }
        Verdict::Drop(reason) => step("copy", format!("dropped as {}", reason.name())),
        _ => step("copy", "none"),
    }
}

/// The frame, and where it arrives.
fn synthesise(
    node: &Node,
    view: &View<'_>,
    question: &SyntheticPacket,
) -> Result<(InterfaceId, Vec<u8>)> {
    let (packet, topology) = (ip_packet(question)?, view.topology);
    let carried = if question.to.is_ipv4() { ether_type::IPV4 } else { ether_type::IPV6 };
    let Some(peer) = question.peer else {
        let port = entry_port(view, question)?;
        let segment = topology.segment_of(port);
        let is_on_link = segment.switches && (port.vrf.is_none() || segment.admits(question.to));
        let to = match question.to_mac {
            Some(mac) => mac,
            None if is_on_link || question.to.is_multicast() => {
                mac_on_link(view, segment.id, question.to)?
            }
            None => port.own_mac,
        };
        let sender = [Some(segment.id), port.vrf]
            .into_iter()
            .flatten()
            .find_map(|table| local_mac(view, table, question.from));
        let mut frame = frames::ethernet(to, sender.unwrap_or(UNKNOWN_MAC), carried, &packet);
        if let Some(vlan) = port.vlan {
            frame.splice(12..12, [ether_type::VLAN, vlan].into_iter().flat_map(u16::to_be_bytes));
        }
        return Ok((port.interface, frame));
    };
    let table = match (question.iid, &*Vec::from_iter(node.config.instances())) {
        (Some(iid), _) => topology
            .table_of_iid(iid)
            .with_context(|| format!("this node has no instance {iid}"))?,
        (None, [only]) => topology.table_of_iid(only.iid).context("this node has no instance")?,
        (None, _) => bail!("give the instance that it arrives in, with --iid"),
    };
    let own = node.underlay.rlocs().iter().find(|own| own.is_ipv4() == peer.is_ipv4());
    let own = *own.with_context(|| format!("this node has no RLOC that {peer} could send to"))?;
    let payload = match topology.segment(table) {
        Some(_) => {
            let to = question.to_mac.map_or_else(|| mac_on_link(view, table, question.to), Ok)?;
            let from = mac_on_link(view, table, question.from).unwrap_or(UNKNOWN_MAC);
            frames::ethernet(to, from, carried, &packet)
        }
        None => packet,
    };
    let frame = from_peer(topology, table, (peer, own), question.sgt, question.ttl, &payload);
    Ok((topology.first_uplink, frame.context("the packet cannot be tunnelled")?))
}

fn local_mac(view: &View<'_>, table: TableId, address: IpAddr) -> Option<MacAddr> {
    view.host(view.entry(table, address).local).map(|host| host.mac())
}

fn mac_on_link(view: &View<'_>, segment: TableId, address: IpAddr) -> Result<MacAddr> {
    let bound = || match view.next_hops(view.entry(segment, address).route) {
        Some(&NextHopGroup::Binding { mac, .. }) => Some(mac),
        _ => None,
    };
    let group = address.is_multicast().then(|| MacAddr::of_group(address));
    group.or_else(|| local_mac(view, segment, address)).or_else(bound).with_context(|| {
        format!("this node does not know the MAC of {address} on that bridged segment; give it with --to-mac")
    })
}

/// The port that was named, or else the one that has the sender or could have it.
fn entry_port<'t>(view: &View<'t>, question: &SyntheticPacket) -> Result<&'t Port> {
    let topology = view.topology;
    if let Some(name) = &question.interface {
        let vlan =
            question.vlan.map_or("untagged frames".to_owned(), |vlan| format!("VLAN {vlan}"));
        let port = topology.port_named(name, question.vlan);
        return Ok(&topology[port.with_context(|| format!("no [[port]] has {name:?} and {vlan}"))?]);
    }
    let tables = |port: &Port| [Some(port.segment), port.vrf].into_iter().flatten();
    let candidates = || {
        topology.ports.iter().filter(|port| {
            question
                .iid
                .is_none_or(|iid| tables(port).any(|table| topology.iid(table) == Some(iid)))
        })
    };
    let has_sender = |port: &&Port| {
        tables(port)
            .filter_map(|table| view.host(view.entry(table, question.from).local))
            .any(|host| host.port() == port.id)
    };
    let mut found: Vec<_> = candidates().filter(has_sender).collect();
    if found.is_empty() {
        found =
            candidates().filter(|port| topology.segment_of(port).admits(question.from)).collect();
        found.dedup_by_key(|port| port.segment);
    }
    match *found {
        [only] => Ok(only),
        [] => bail!(
            "{} is no host of this node; say where it enters, with --interface or --peer",
            question.from
        ),
        _ => bail!(
            "{} could be on several ports; choose one with --interface or --iid",
            question.from
        ),
    }
}

fn ip_packet(question: &SyntheticPacket) -> Result<Vec<u8>> {
    ensure!(question.size <= MAX_SIZE, "the size may be at most {MAX_SIZE}");
    let ip = match (question.from, question.to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            PacketBuilder::ipv4(from.octets(), to.octets(), question.ttl)
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            PacketBuilder::ipv6(from.octets(), to.octets(), question.ttl)
        }
        (from, to) => bail!("{from} and {to} have different IP versions"),
    };
    let (mut packet, zeros) = (Vec::new(), vec![0; question.size.into()]);
    let filling = |headers: usize| &zeros[headers.min(zeros.len())..];
    macro_rules! write_with {
        ($builder:expr) => {{
            let builder = $builder;
            let payload = filling(builder.size(0));
            builder.write(&mut packet, payload)?
        }};
    }
    match question.protocol {
        protocol::TCP => {
            write_with!(ip.tcp(question.source_port, question.port, 0, u16::MAX).syn())
        }
        protocol::UDP => write_with!(ip.udp(question.source_port, question.port)),
        protocol::ICMP | protocol::ICMPV6 if question.to.is_ipv6() => {
            write_with!(ip.icmpv6_echo_request(1, 1))
        }
        protocol::ICMP => write_with!(ip.icmpv4_echo_request(1, 1)),
        other => {
            // Ports come first in the other protocols that have them.
            let mut payload = [question.source_port, question.port].map(u16::to_be_bytes).concat();
            payload.extend(filling(ip.size(payload.len())));
            ip.write(&mut packet, IpNumber(other), &payload)?
        }
    }
    Ok(packet)
}
