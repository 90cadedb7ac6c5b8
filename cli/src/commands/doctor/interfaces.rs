//! The node's interfaces: link, driver mode, queues, RSS, offloads and MTU.

use xtr_model::config::{Encap, XdpModeChoice};
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, tunnel};

use super::Patient;
use super::machine::{Link, ethtool, field, lacks_ethtool, quoted};
use super::report::Check;
use crate::output::{count, listed};

/// Beyond this, roughly, a frame does not fit in a page, which some drivers need for native XDP.
const ONE_PAGE_MTU: u32 = 3400;

pub fn links(patient: &Patient, mut check: Check) {
    for name in patient.names.iter().filter(|name| patient.link(name).is_none()) {
        let known = listed(patient.links.iter().map(|link| &link.name));
        let fix = patient.edit(&format!("name one of {known}"));
        check.fault(format!("there is no interface {name}"), fix);
    }
    for link in patient.interfaces() {
        let (name, word) = (&link.name, quoted(&link.name));
        if !link.has_flag("UP") {
            check.fault(format!("{name} is down"), format!("ip link set dev {word} up"));
        } else if !link.has_flag("LOWER_UP") {
            let fix = format!("ethtool --identify {word} 30   # find the port; check its cable");
            check.fault(format!("{name} has no carrier"), fix);
        }
        if let Some(master) = link.master.as_ref().filter(|_| !patient.is_underlay(name)) {
            let text = format!("{name} belongs to {master}, which gets no frame while xtr runs");
            check.warning(text, format!("ip link set dev {word} nomaster"));
        }
    }
    let addresses = || patient.links.iter().flat_map(|link| &link.addresses);
    for rloc in &patient.config.underlay.rlocs {
        if !addresses().any(|address| address.local == Some(*rloc)) {
            let text = format!("RLOC {rloc} is not an address of this machine");
            check.fault(text, format!("ip address add {rloc} dev lo"));
        }
    }
    if patient.rlocs().is_empty() {
        let first = quoted(&patient.config.underlay.interfaces[0]);
        let fix = format!("ip address add ADDRESS/LENGTH dev {first}");
        check.fault("the underlay has no global address to use as RLOC".into(), fix);
    }
    check.otherwise(format!(
        "{} are up; RLOCs {}",
        listed(&patient.names),
        listed(patient.rlocs())
    ));
}

pub fn driver_mode(patient: &Patient, mut check: Check) {
    let Some(node) = &patient.status else {
        for link in patient.interfaces().filter(|link| link.xdp.is_some()) {
            check.fault(format!("{} has an XDP program already", link.name), detach(&link.name));
        }
        return check.note("the modes show once the node runs".into());
    };
    for interface in &node.interfaces {
        let name = &interface.name;
        if let Some(fault) = &interface.fault {
            let has_program = patient.link(name).is_some_and(|link| link.xdp.is_some());
            let fix =
                if has_program { detach(name) } else { patient.edit("name another; xtr reload") };
            check.fault(format!("{name} is not in use: {fault}"), fix);
        } else if interface.xdp_mode == "native" {
            if !interface.zero_copy && patient.link(name).is_some_and(is_hardware) {
                check.note(format!("{name} is in copy mode: its driver refused zero-copy"));
            }
        } else if patient.config.workers.xdp_mode == XdpModeChoice::Generic {
            let text = format!("{name} is in generic mode, which is slow, by `xdp-mode`");
            let fix = format!("sed -i '/^ *xdp-mode *=/d' {}   # and restart", patient.file);
            check.warning(text, fix);
        } else if interface.mtu > ONE_PAGE_MTU {
            let text =
                format!("{name} is in generic mode, perhaps as its MTU is {}", interface.mtu);
            let fix = format!("ip link set dev {} mtu 3000   # and restart", quoted(name));
            check.warning(text, fix);
        } else {
            check.note(format!("{name} is in generic mode: its driver refused native XDP"));
        }
    }
    let mode = |zero_copy| if zero_copy { "zero-copy" } else { "copy mode" };
    let modes =
        node.interfaces.iter().map(|each| format!("{} ({})", each.name, mode(each.zero_copy)));
    check.otherwise(format!("native XDP on {}", listed(modes)));
}

fn detach(name: &str) -> String {
    let set = format!("ip link set dev {}", quoted(name));
    format!("{set} xdp off; {set} xdpgeneric off   # or stop the program that owns it")
}

fn is_hardware(link: &Link) -> bool {
    link.details.kind.is_none()
}

/// Receive queues, as `ethtool -l` tells them.
struct Queues {
    used: usize,
    most: usize,
    are_combined: bool,
}

fn queues_of(link: &Link) -> Option<Queues> {
    let text = ethtool(&["--show-channels", &link.name])?;
    let (most, used) = text.split_once("Current hardware settings")?;
    let number = |part, name| field(part, name).and_then(|n| n.parse().ok()).unwrap_or(0);
    let are_combined = number(most, "Combined:") > 0;
    let most = number(most, if are_combined { "Combined:" } else { "RX:" });
    Some(Queues { used: number(used, "Combined:") + number(used, "RX:"), most, are_combined })
}

pub fn queues(patient: &Patient, mut check: Check) {
    let workers = patient.config.workers.cpus.len().max(1);
    for link in patient.interfaces() {
        let Some(Queues { used, most, are_combined }) = queues_of(link) else { continue };
        let best = workers.min(most);
        let has = format!("{} has {}", link.name, count(used, "queue"));
        let text = format!("{has} for {}", count(workers, "worker"));
        if used != best && best > 0 {
            let cost =
                if used < best { "some get none of its packets" } else { "each costs memory" };
            let setting = if are_combined {
                format!("combined {best}")
            } else {
                format!("rx {best} tx {best}")
            };
            let when = if patient.status.is_some() { "   # with the node stopped" } else { "" };
            let fix = format!("ethtool -L {} {setting}{when}", quoted(&link.name));
            check.warning(format!("{text}; {cost}"), fix);
        } else if used < workers {
            check.note(format!("{text}, and can have no more"));
        }
    }
    check.otherwise(format!("no interface has more or fewer than {}", count(workers, "queue")));
}

/// Two nodes' tunnel packets differ only in their UDP source port.
pub fn rss(patient: &Patient, mut check: Check) {
    let mut outcome = "no underlay interface has queues to spread tunnels over";
    for link in patient.underlay() {
        if queues_of(link).is_none_or(|queues| queues.used < 2) {
            continue;
        }
        outcome = "tunnels are spread over the queues by their source port";
        for (flow, is_v4) in [("udp4", true), ("udp6", false)] {
            if !patient.rlocs().iter().any(|rloc| rloc.is_ipv4() == is_v4) {
                continue;
            }
            match ethtool(&["--show-nfc", &link.name, "rx-flow-hash", flow]) {
                Some(fields) if fields.contains("L4 bytes 0 & 1") => {}
                Some(_) => check.warning(
                    format!("{} puts all of a peer's {flow} tunnels in one queue", link.name),
                    format!("ethtool -N {} rx-flow-hash {flow} sdfn", quoted(&link.name)),
                ),
                None => check.note(format!("{} does not tell how it hashes {flow}", link.name)),
            }
        }
    }
    check.otherwise(outcome);
}

pub fn offloads(patient: &Patient, mut check: Check) {
    if lacks_ethtool() {
        let text = "without ethtool, offloads and RSS cannot be checked";
        return check.warning(text.to_owned(), "apt-get install ethtool".to_owned());
    }
    for link in patient.interfaces() {
        let Some(features) = ethtool(&["--show-features", &link.name]) else {
            check.note(format!("{} does not tell its offloads", link.name));
            continue;
        };
        let merges = "merges packets, which rules out native XDP";
        let mut harmful = vec![("large-receive-offload", "lro", merges)];
        harmful.push(("rx-gro-hw", "rx-gro-hw", merges));
        // The forwarder turns it off as it starts, so this is someone turning it on again.
        if patient.status.is_some() && !patient.is_underlay(&link.name) {
            harmful.push(("rx-vlan-offload", "rxvlan", "hides VLAN tags from XDP"));
        }
        for (feature, option, harm) in harmful {
            if field(&features, &format!("{feature}:")) == Some("on") {
                let fix = format!("ethtool -K {} {option} off", quoted(&link.name));
                check.warning(format!("{feature} on {} {harm}", link.name), fix);
            }
        }
    }
    check.otherwise("none is on that merges packets or hides VLAN tags");
}

pub fn mtu(patient: &Patient, mut check: Check) {
    let config = &patient.config;
    let routed = config.vrfs.iter().map(|vrf| (vrf.instance.encap, false));
    let bridged = config.segments.iter().filter_map(|segment| segment.bridging.as_ref());
    let instances = routed.chain(bridged.map(|bridging| (bridging.instance.encap, true)));
    let inner = instances.map(|(encap, is_bridged)| match encap {
        Encap::Lisp => 0,
        Encap::Vxlan | Encap::VxlanGbp => EthernetHeader::LEN,
        Encap::VxlanGpe | Encap::LispGpe => {
            tunnel::SHIM_LEN + usize::from(is_bridged) * EthernetHeader::LEN
        }
    });
    let outer = if patient.rlocs().iter().any(|rloc| rloc.is_ipv6()) {
        Ipv6Header::LEN
    } else {
        Ipv4Header::LEN
    };
    let (underlay, tenant): (Vec<_>, Vec<_>) =
        patient.interfaces().partition(|link| patient.is_underlay(&link.name));
    let (Some(hosts), Some(inner)) = (tenant.iter().map(|link| link.mtu).max(), inner.max()) else {
        return check.otherwise("no tenant port sends into a tunnel");
    };
    let needed = hosts + (outer + UdpHeader::LEN + tunnel::HEADER_LEN + inner) as u32;
    for link in underlay.iter().filter(|link| link.mtu < needed) {
        check.warning(
            format!("{} has MTU {}; hosts at {hosts} need {needed}", link.name, link.mtu),
            format!("ip link set dev {} mtu {needed}   # on the whole path", quoted(&link.name)),
        );
    }
    check.otherwise(format!("the underlay has room for hosts at {hosts}, which need {needed}"));
}
