//! Turns what the pipeline noted about a packet into a line for each step.

use std::net::IpAddr;

use xtr_model::config::PolicyAction;
use xtr_model::observation::{Trace, TraceStep};
use xtr_model::views::MappingSource;
use xtr_model::{EidAddress, Mapping};

use super::{microseconds, words};
use crate::keeper::Keeper;
use crate::pipeline::observe::{Decision, Headers, Observer, Record};
use crate::pipeline::{DropReason, Patience, Verdict};
use crate::tables::{Address, InterfaceId, Local, PortId, Route, TableId};
use crate::worker::member_for;

pub fn step(step: &str, text: impl Into<String>) -> TraceStep {
    TraceStep { step: step.to_owned(), text: text.into(), mapping: None, drop: None }
}

pub fn drop_step(reason: DropReason) -> TraceStep {
    TraceStep { drop: Some(reason.name().to_owned()), ..step("drop", reason.name()) }
}

impl Keeper {
    pub(super) fn explain(&self, observer: &Observer, record: &Record) -> Trace {
        let arrived = observer.headers(&record.frame, record.interface);
        let origin = record
            .interface
            .map_or("made by this node".to_owned(), |id| format!("on {}", self.name_of(id)));
        let mut steps = vec![step(
            "in",
            format!("{origin}, {} bytes: {}", record.frame.len(), words::layer(arrived.inner())),
        )];
        steps.extend(arrived.tunnel.map(|(family, header, _)| {
            step("outer", words::tunnel(arrived.outer, family, header))
        }));
        for (at, &decision) in record.decisions.iter().enumerate() {
            let is_by_source = matches!(record.decisions.get(at + 1), Some(Decision::BySource));
            let source =
                arrived.inner().addresses.map(|[source, _]| source).filter(|_| is_by_source);
            self.explain_decision(decision, source, &mut steps);
        }
        match record.verdict {
            Verdict::Send(interface) | Verdict::Fragment(interface, _) => {
                if matches!(record.verdict, Verdict::Fragment(..)) {
                    steps.push(step("size", "it does not fit, and is cut into fragments"));
                }
                steps.extend(
                    self.explain_sending(
                        interface,
                        &observer.headers(&record.sent, Some(interface)),
                    ),
                );
            }
            Verdict::Drop(reason) => steps.push(drop_step(reason)),
            Verdict::Hold { patience: Patience::Long, .. } => {
                steps.push(step("hold", "it waits up to 3 s for that, or for its next hop"))
            }
            Verdict::Hold { .. } => steps
                .push(step("hold", "it waits up to 250 ms, and then goes on without an answer")),
            Verdict::Flood => {
                steps.push(step("flood", "each port and peer that wants it gets a copy"))
            }
            Verdict::Relay => {
                steps.push(step("end", "it goes to the DHCP relay or the kernel interface"))
            }
            Verdict::Consumed | Verdict::Undecided => {
                steps.push(step("end", "it was for this node"))
            }
        }
        Trace { time_us: microseconds(record.time), steps }
    }

    /// `source` is given where a mapping was chosen by it.
    fn explain_decision(
        &self,
        decision: Decision,
        source: Option<IpAddr>,
        steps: &mut Vec<TraceStep>,
    ) {
        let topology = &self.tables.topology;
        match decision {
            Decision::Released => steps.push(step("release", "it had been held")),
            Decision::Port(port) => {
                let segment = self.table_name(topology.port(port).segment);
                steps.push(step(
                    "segment",
                    format!("{} is a port of {segment}", self.port_name(port)),
                ));
            }
            Decision::Instance(table) => steps.push(step("instance", self.table_name(table))),
            Decision::Lookup { table, address, tag, found } => {
                let is_mapped = found.route != Route::NONE || source.is_some();
                // The tables may have changed since, but a packet that found nothing must not seem to have.
                let mapping = self.writer.mapping_for(table, source, address).filter(|_| is_mapped);
                let (outcome, is_local) = match found.local {
                    Local::GATEWAY => ("this node's own address", true),
                    Local::AWAY => ("a host that has moved away", false),
                    Local::NONE if mapping.is_some() => ("in the map-cache", false),
                    Local::NONE if is_mapped => ("in a local subnet, but no known host", false),
                    Local::NONE => ("no host and no mapping", false),
                    _ => ("a local host", true),
                };
                let address = match address {
                    Address::Ip(address) => address.to_string(),
                    mac => EidAddress::from(mac).to_string(),
                };
                let table = self.table_name(table);
                steps.push(step(
                    "lookup",
                    format!("{address} in {table}, from {}: {outcome}", words::tag(tag)),
                ));
                steps.extend(mapping.filter(|_| !is_local).map(mapping_step));
            }
            Decision::BySource => {}
            Decision::Host { port, mac, sgt } => steps
                .push(step("host", format!("{mac} on {}, group {}", self.port_name(port), sgt.0))),
            Decision::Outside(router) => {
                steps.push(step("route", format!("by way of the outside router {router}")))
            }
            Decision::Policy { rule, from, to } => {
                let policy = &self.config.policy;
                let (name, action) = match policy.rules.get(rule) {
                    Some(found) => (format!("rule {}", rule + 1), found.action),
                    None => ("the default".to_owned(), policy.default),
                };
                let verb = if action == PolicyAction::Permit { "permits" } else { "denies" };
                steps.push(step(
                    "policy",
                    format!("{name} {verb} group {} to group {}", from.0, to.0),
                ));
            }
            Decision::Notice(notice) => {
                steps.extend(words::notice(notice).map(|text| step("report", text)))
            }
            Decision::Refused(reason) => {
                steps.extend([drop_step(reason), step("answer", "the sender gets an ICMP error")])
            }
        }
    }

    pub(super) fn explain_sending(&self, interface: InterfaceId, sent: &Headers) -> Vec<TraceStep> {
        let (name, mut steps) = (self.name_of(interface), Vec::new());
        let to_mac = sent.outer.macs.unwrap_or_default()[1];
        if let (Some((family, header, _)), Some([_, locator])) = (sent.tunnel, sent.outer.addresses)
        {
            let index = self.underlay.interfaces[interface.index()].link.index;
            let next_hop = (self.underlay.next_hops())
                .filter(|&(key, mac)| key.interface_index == index && mac == Some(to_mac))
                .map(|(key, _)| key.address)
                .min_by_key(|address| {
                    (*address != locator, address.is_ipv4() != locator.is_ipv4())
                });
            steps.extend([
                step("locator", locator.to_string()),
                step("next-hop", format!("{} at {to_mac}", next_hop.unwrap_or(locator))),
                step("outer", words::tunnel(sent.outer, family, header)),
            ]);
        }
        steps.push(step("out", format!("on {name}, to {to_mac}: {}", words::layer(sent.inner()))));
        steps.extend(self.explain_device(interface, sent));
        steps
    }

    /// For a bond or a VLAN device, the NIC beneath it.
    fn explain_device(&self, interface: InterfaceId, sent: &Headers) -> Option<TraceStep> {
        let interface = &self.underlay.interfaces[interface.index()];
        let stack = interface.stack.as_ref().filter(|it| it.is_bond || it.vlan.is_some())?;
        let has_sockets =
            |index| self.underlay.devices.all.get(index).is_some_and(|it| it.bound.is_some());
        let senders: Vec<_> = stack.senders().filter(|link| has_sockets(&link.index)).collect();
        let Some(sender) = senders.get(member_for(sent.member_hash, senders.len())) else {
            return Some(step("device", "none can send, so it is dropped: no-carrier".to_owned()));
        };
        let choice = match senders.len() {
            1 if stack.is_bond => ", the one member in use".to_owned(),
            1 => String::new(),
            count => format!(", by its flow's hash over {count} members"),
        };
        let vlan = stack.vlan.map(|vlan| format!(", in VLAN {}", vlan.id)).unwrap_or_default();
        Some(step("device", format!("{}{choice}{vlan}", sender.name)))
    }

    fn name_of(&self, interface: InterfaceId) -> &str {
        &self.tables.topology.interface(interface).name
    }

    fn port_name(&self, port: PortId) -> String {
        let port = self.tables.topology.port(port);
        let vlan = port.vlan.map(|vlan| format!(" VLAN {vlan}"));
        format!("{}{}", self.name_of(port.interface), vlan.unwrap_or_default())
    }

    fn table_name(&self, table: TableId) -> String {
        let topology = &self.tables.topology;
        let name = match (topology.vrf(table), topology.segment(table)) {
            (Some(vrf), _) => format!("VRF {}", vrf.config.name),
            (_, segment) => {
                format!("segment {}", segment.map_or("", |segment| &segment.config.name))
            }
        };
        name + &topology.iid(table).map(|iid| format!(" (IID {iid})")).unwrap_or_default()
    }
}

fn mapping_step((mapping, source): (Mapping, MappingSource)) -> TraceStep {
    let origin = match source {
        MappingSource::Static => "static",
        MappingSource::Learned => "learned",
        MappingSource::Resolved => "resolved",
    };
    let action = mapping
        .action
        .and_then(|action| Some(serde_json::to_value(action).ok()?.as_str()?.to_owned()));
    let parts: Vec<_> = (action.map(|action| format!("negative ({action})")).into_iter())
        .chain(mapping.locators.iter().map(ToString::to_string))
        .collect();
    TraceStep {
        mapping: (source == MappingSource::Resolved).then_some(mapping.eid),
        ..step("mapping", format!("{} -> {}; {origin}", mapping.eid.address, parts.join(", ")))
    }
}
