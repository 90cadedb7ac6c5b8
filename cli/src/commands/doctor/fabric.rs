//! The way to the node's peers, and its servers' answers.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::thread;
use std::time::Duration;

use xtr_dataplane::MAX_PLAIN_MTU;
use xtr_dataplane::inspect::{Echo, Echoed, echo, has_multi_buffer};
use xtr_model::channel::View;
use xtr_model::config::MappingSystem;
use xtr_model::views::{LocatorRow, ServerRow};
use xtr_model::{Eid, Iid};

use super::Patient;
use super::interfaces::{needed_mtu, set_mtu};
use super::machine::{Route, quoted, route_to, router_on};
use super::report::Check;
use crate::node::is_usable;
use crate::output::{count, listed};

/// Each costs a run of `ip`.
const MAX_PEERS: usize = 256;
/// Each costs a thread, and a few packets.
const MAX_PINGED: usize = 32;
/// Time for a question and its repeat.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub fn routes(patient: &Patient, mut check: Check) {
    let rlocs = patient.rlocs();
    let tunnels = tunnel_peers(patient, &rlocs);
    let servers: BTreeSet<_> = patient.config.mapping.iter().flat_map(server_addresses).collect();
    let peers: Vec<_> = servers.difference(&tunnels).chain(&tunnels).copied().collect();
    if peers.len() > MAX_PEERS {
        check.note(format!("only {MAX_PEERS} of {} peers are checked", peers.len()));
    }
    for &peer in peers.iter().take(MAX_PEERS) {
        let text = match route(patient, peer).and_then(|route| route.dev) {
            None => match patient.vrf() {
                Some((_, vrf)) => format!("there is no route to {peer} in the uplink's VRF, {vrf}"),
                None => format!("there is no route to {peer}"),
            },
            Some(other) if tunnels.contains(&peer) && !patient.is_underlay(&other) => {
                format!("the route to {peer} leaves by {other}, which is not in [underlay]")
            }
            Some(_) => continue,
        };
        check.fault(text, route_fix(patient, peer));
    }
    check.otherwise(format!("{} known, and none lacks a route", count(peers.len(), "peer")));
}

fn route(patient: &Patient, peer: IpAddr) -> Option<Route> {
    route_to(peer, patient.vrf().map(|(_, name)| name))
}

/// Sends each peer packets as long as the tunnels' longest.
pub fn frames(patient: &Patient, mut check: Check) {
    let needed = needed_mtu(patient).map_or(u32::MAX, |(_, needed)| needed);
    let longest = if has_multi_buffer() { needed } else { needed.min(MAX_PLAIN_MTU) };
    let plan = |peer| {
        let uplink = route(patient, peer)?.dev.filter(|name| patient.is_underlay(name))?;
        let len = longest.min(patient.link(&uplink)?.mtu);
        Some((uplink, Echo { peer, len, vrf: patient.vrf().map(|(index, _)| index) }))
    };
    let peers = tunnel_peers(patient, &patient.rlocs()).into_iter().take(MAX_PINGED);
    let pings: Vec<_> = peers.filter_map(plan).collect();
    let outcomes: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> =
            pings.iter().map(|&(_, ping)| scope.spawn(move || echo(ping))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).collect()
    });
    let mut silent = Vec::new();
    for ((uplink, Echo { peer, len, .. }), outcome) in pings.iter().zip(outcomes) {
        match outcome {
            Ok(Echoed::Whole) => {}
            Ok(Echoed::Nothing) => silent.push(peer),
            Ok(Echoed::OnlyShort) => check.fault(
                format!("{peer} answers short pings, but those of {len} bytes are lost or damaged"),
                format!(
                    "{}   # the like on {peer}, and on each switch and router between",
                    set_mtu(uplink, (*len).max(patient.link(uplink).map_or(0, |it| it.mtu)))
                ),
            ),
            Err(error) => {
                return check.note(format!("cannot ping {peer} ({error}); run this with sudo"));
            }
        }
    }
    if !silent.is_empty() {
        check.note(format!(
            "no ping is answered by {}, so long frames are untested there",
            listed(silent)
        ));
    }
    check.otherwise(match pings.iter().map(|(_, ping)| ping.len).min() {
        Some(len) => format!(
            "packets of {len} bytes reach {} and come back whole",
            count(pings.len(), "peer")
        ),
        None => "no peer is known yet to send full-size frames to".to_owned(),
    });
}

/// Those in the file, and those that the running node has learned of.
fn tunnel_peers(patient: &Patient, rlocs: &[IpAddr]) -> BTreeSet<IpAddr> {
    let config = &patient.config;
    let locators = config.statics.iter().flat_map(|mapping| &mapping.locators);
    let first_hops = locators.filter_map(|locator| locator.hops_after(rlocs).first().copied());
    let bridged = config.segments.iter().filter_map(|segment| segment.bridging.as_ref());
    let in_use = patient.node.agent.rows::<LocatorRow>(View::Locators).unwrap_or_default();
    let has_family = |peer: &IpAddr| rlocs.iter().any(|own| own.is_ipv4() == peer.is_ipv4());
    (first_hops.filter(|hop| !hop.lookup).map(|hop| hop.address))
        .chain(bridged.flat_map(|bridging| bridging.flood.iter().copied()))
        .chain(config.vrfs.iter().flat_map(|vrf| vrf.petr.iter().copied()))
        .chain(in_use.iter().map(|row| row.rloc))
        .filter(|peer| has_family(peer) && !peer.is_multicast() && !rlocs.contains(peer))
        .collect()
}

fn server_addresses(mapping: &MappingSystem) -> impl Iterator<Item = IpAddr> {
    mapping.servers.iter().map(|server| server.address).chain(mapping.resolvers.iter().copied())
}

fn route_fix(patient: &Patient, peer: IpAddr) -> String {
    let underlay = &patient.config.underlay.interfaces;
    let vrf = patient.vrf().map(|(_, name)| name);
    let table = vrf.map(|name| format!(" vrf {}", quoted(name))).unwrap_or_default();
    match underlay.iter().find_map(|name| Some((name, router_on(name, peer, vrf)?))) {
        Some((name, router)) => {
            format!("ip route replace {peer} via {router} dev {}{table}", quoted(name))
        }
        None => {
            let name = quoted(&underlay[0]);
            format!(
                "ip route replace {peer} dev {name}{table}   # add `via ROUTER` if it is behind one"
            )
        }
    }
}

pub fn servers(patient: &Patient, mut check: Check) {
    let Some(mapping) = &patient.config.mapping else {
        return check.otherwise("there is no [mapping]");
    };
    let (eid, vrf) = (question(patient), patient.vrf().map(|(_, name)| name));
    let answers: Vec<_> = thread::scope(|scope| {
        let ask = |&resolver| {
            scope.spawn(move || xtr_control_agent::lig_in(vrf, eid, resolver, ANSWER_TIMEOUT))
        };
        let asked: Vec<_> = mapping.resolvers.iter().map(ask).collect();
        asked.into_iter().map(|asking| asking.join().ok().and_then(Result::ok)).collect()
    });
    let unheard = |address| match route(patient, address) {
        None => route_fix(patient, address),
        Some(_) => format!("systemctl start xtr-map-server   # on {address}; open UDP port 4342"),
    };
    let (mut times, mut running) = (Vec::new(), Vec::new());
    for (&resolver, answer) in mapping.resolvers.iter().zip(answers) {
        match answer {
            Some(answer) => {
                times.push(format!("{resolver} in {:.1} ms", answer.rtt_ms));
                running.push(resolver);
            }
            None => check.fault(format!("resolver {resolver} does not answer"), unheard(resolver)),
        }
    }
    let Ok(rows) = patient.node.agent.rows::<ServerRow>(View::Servers) else {
        if !mapping.servers.is_empty() {
            let answered = listed(&times);
            check.note(format!("keys show once the agent runs; resolvers that answer: {answered}"));
        }
        return check.otherwise(format!("resolvers answer: {}", listed(times)));
    };
    for row in rows.iter().filter(|row| row.role == "server" && !is_usable(&row.state)) {
        let ServerRow { address, state, .. } = row;
        let advice = row.advice.as_ref().map(|advice| format!(": {advice}")).unwrap_or_default();
        // A server that answers lookups is running, so it is the registration that it dislikes.
        let fix = if running.contains(address) || state == "rejecting" {
            patient.edit(&format!("match the key and EIDs of its site on {address}; xtr reload"))
        } else {
            unheard(*address)
        };
        check.fault(format!("server {address} is {state}{advice}"), fix);
    }
    check.otherwise(format!("no server is in trouble; resolvers answer: {}", listed(times)));
}

/// Any answer will do, a negative one too. Some resolvers crash on a MAC, so it is an IP address.
fn question(patient: &Patient) -> Eid {
    let config = &patient.config;
    match config.segments.iter().find_map(|segment| segment.routing.as_ref()) {
        Some(routing) => {
            Eid::host(config.vrfs[routing.vrf].instance.iid, routing.gateways[0].addr())
        }
        None => Eid::host(Iid(0), Ipv4Addr::new(192, 0, 2, 1).into()),
    }
}
