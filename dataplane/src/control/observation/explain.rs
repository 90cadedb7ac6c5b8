//! Turns what the pipeline noted about a packet into a line for each step.

use std::net::IpAddr;

use xtr_model::EidAddress;
use xtr_model::config::PolicyAction;
use xtr_model::observation::{Trace, TraceStep};

use super::{microseconds, words};
use crate::control::{Beneath, Machine, Node};
use crate::pipeline::observe::{Decision, Headers, Observer, Record};
use crate::pipeline::{DropReason, HoldTime, Verdict};
use crate::tables::{Address, Candidate, InterfaceId, Local, OwnerId, PortId, Route, TableId};
use crate::worker::member_for;

/// For what a reload has removed since the packet came.
const GONE: &str = "(removed)";

pub struct Explainer<'a> {
    pub node: &'a Node,
    pub machine: &'a dyn Machine,
    pub observer: &'a Observer,
}

pub fn step(step: &str, text: impl Into<String>) -> TraceStep {
    TraceStep { step: step.to_owned(), text: text.into(), mapping: None, drop: None }
}

pub fn drop_step(reason: DropReason) -> TraceStep {
    TraceStep { drop: Some(reason.name().to_owned()), ..step("drop", reason.name()) }
}

impl Explainer<'_> {
    pub fn explain(&self, record: &Record) -> Trace {
        let observer = self.observer;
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
            Verdict::Hold { patience: HoldTime::Long, .. } => {
                steps.push(step("hold", "it waits up to 3 s for that, or for its next hop"))
            }
            Verdict::Hold { .. }
                if let Some(&Decision::Doubted(reason)) = record.decisions.last() =>
            {
                let awaited = match reason {
                    DropReason::SourceGuard => "a lease to be found",
                    DropReason::Policy => "its first fragment",
                    _ => "the address's owner to fail to answer",
                };
                steps.extend([
                    step(
                        "hold",
                        format!("it waits up to 250 ms for {awaited}, and else is dropped"),
                    ),
                    drop_step(reason),
                ]);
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
        let topology = self.node.tables.topology();
        match decision {
            Decision::Released => steps.push(step("release", "it had been held")),
            Decision::Port(port) => {
                let segment =
                    topology.port(port).map_or(GONE.to_owned(), |it| self.table_name(it.segment));
                steps.push(step(
                    "segment",
                    format!("{} is a port of {segment}", self.port_name(port)),
                ));
            }
            Decision::Instance(table) => steps.push(step("instance", self.table_name(table))),
            Decision::Lookup { table, address, tag, found } => {
                let is_mapped = found.route != Route::NONE || source.is_some();
                // The tables may have changed since, but a packet that found nothing must not seem to have.
                let eid =
                    self.node.tables.matching_eid(table, source, address).filter(|_| is_mapped);
                let candidates =
                    eid.map(|eid| self.node.tables.candidates(table, eid)).unwrap_or_default();
                let (outcome, is_local) = match found.local {
                    Local::GATEWAY => ("this node's own address", true),
                    Local::AWAY => ("a host that has moved away", false),
                    Local::NONE if !candidates.is_empty() => ("in the map-cache", false),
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
                steps.extend(
                    candidates
                        .into_iter()
                        .filter(|_| !is_local)
                        .flat_map(|it| self.candidate_steps(it)),
                );
            }
            Decision::BySource | Decision::Doubted(_) => {}
            Decision::SlowPath(cause) => steps.push(step(
                "slow-path",
                format!(
                    "{} keeps it off the fast path, at about three times the cost",
                    cause.name()
                ),
            )),
            Decision::Host { port, mac, sgt } => steps
                .push(step("host", format!("{mac} on {}, group {}", self.port_name(port), sgt.0))),
            Decision::Outside(router) => {
                steps.push(step("route", format!("by way of the outside router {router}")))
            }
            Decision::Policy { rule, from, to } => {
                let policy = &self.node.config.policy;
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
            Decision::Punt(punt) => {
                steps.extend(words::punt(punt).map(|text| step("report", text)))
            }
            Decision::Refused(reason) => {
                steps.extend([drop_step(reason), step("answer", "the sender gets an ICMP error")])
            }
        }
    }

    fn explain_sending(&self, interface: InterfaceId, sent: &Headers) -> Vec<TraceStep> {
        let (name, mut steps) = (self.name_of(interface), Vec::new());
        let to_mac = sent.outer.macs.unwrap_or_default()[1];
        if let (Some((family, header, _)), Some([_, locator])) = (sent.tunnel, sent.outer.addresses)
        {
            let index = self.node.underlay.links.get(interface).map(|link| link.index);
            let next_hop = (self.node.underlay.peers.next_hops())
                .filter(|&(key, mac)| Some(key.interface_index) == index && mac == Some(to_mac))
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
        let Beneath { is_bond, vlan, senders } = self.machine.beneath(interface)?;
        let Some(sender) = senders.get(member_for(sent.member_hash, senders.len())) else {
            return Some(step("device", "none can send, so it is dropped: no-carrier".to_owned()));
        };
        let choice = match senders.len() {
            1 if is_bond => ", the one member in use".to_owned(),
            1 => String::new(),
            count => format!(", by its flow's hash over {count} members"),
        };
        let vlan = vlan.map(|vlan| format!(", in VLAN {vlan}")).unwrap_or_default();
        Some(step("device", format!("{sender}{choice}{vlan}")))
    }

    /// The mapping that is used and why it won, or one that lost and why.
    fn candidate_steps(
        &self,
        Candidate { mapping, owner, is_best, why }: Candidate,
    ) -> Vec<TraceStep> {
        let name = &self.node.tables.owners().get(owner).name;
        let action =
            mapping.action.and_then(|it| Some(serde_json::to_value(it).ok()?.as_str()?.to_owned()));
        let parts: Vec<_> = (action.map(|action| format!("negative ({action})")).into_iter())
            .chain(mapping.locators.iter().map(ToString::to_string))
            .collect();
        let text = format!("{} -> {}", mapping.eid.address, parts.join(", "));
        if !is_best {
            return vec![step("candidate", format!("{text}; {name} {}", why.unwrap_or_default()))];
        }
        let origin = match owner {
            OwnerId::LISP => "resolved".to_owned(),
            _ if owner.is_on_channel() => format!("installed by {name}"),
            _ => name.clone(),
        };
        let used = TraceStep {
            mapping: (owner == OwnerId::LISP).then_some(mapping.eid),
            ..step("mapping", format!("{text}; {origin}"))
        };
        [used].into_iter().chain(why.map(|why| step("choice", format!("{name} {why}")))).collect()
    }

    pub fn name_of(&self, interface: InterfaceId) -> &str {
        self.node.tables.topology().interface(interface).map_or(GONE, |interface| &interface.name)
    }

    fn port_name(&self, port: PortId) -> String {
        let Some(port) = self.node.tables.topology().port(port) else { return GONE.to_owned() };
        let vlan = port.vlan.map(|vlan| format!(" VLAN {vlan}"));
        format!("{}{}", self.name_of(port.interface), vlan.unwrap_or_default())
    }

    fn table_name(&self, table: TableId) -> String {
        let topology = self.node.tables.topology();
        let name = match (topology.vrf(table), topology.segment(table)) {
            (Some(vrf), _) => format!("VRF {}", vrf.config.name),
            (_, segment) => {
                format!("segment {}", segment.map_or(GONE, |segment| &segment.config.name))
            }
        };
        name + &topology.iid(table).map(|iid| format!(" (IID {iid})")).unwrap_or_default()
    }
}
