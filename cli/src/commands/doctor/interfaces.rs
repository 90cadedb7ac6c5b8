//! The node's interfaces: their links, addresses and MTUs.

use xtr_dataplane::MAX_PLAIN_MTU;
use xtr_dataplane::inspect::has_multi_buffer;
use xtr_model::config::Encap;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, tunnel};

use super::Patient;
use super::machine::{Link, quoted, read};
use super::report::Check;
use super::system::NEWER_KERNEL;
use crate::output::listed;

pub fn links(patient: &Patient, mut check: Check) {
    for name in patient.names.iter().filter(|name| patient.link(name).is_none()) {
        let known = listed(patient.links.iter().map(|link| &link.name));
        let fix = patient.edit(&format!("name one of {known}"));
        check.fault(format!("there is no interface {name}"), fix);
    }
    for link in patient.interfaces() {
        let (name, word) = (&link.name, quoted(&link.name));
        if let Some((text, fix)) = why_dead(link) {
            check.fault(text, fix);
        }
        match link.master.as_ref().and_then(|master| patient.link(master)) {
            Some(Link { name: master, .. }) if !patient.is_underlay(name) => {
                let text =
                    format!("{name} belongs to {master}, which gets no frame while xtr runs");
                check.warning(text, format!("ip link set dev {word} nomaster"));
            }
            Some(master) if master.is("bond") || master.is("bridge") => {
                let text = format!("{name} belongs to {}, which has its routes", master.name);
                check.fault(text, patient.edit(&format!("name {} in [underlay]", master.name)));
            }
            _ => {}
        }
        if patient.is_underlay(name)
            && patient.stacks.get(name).is_some_and(|it| {
                it.vrf.as_ref().map(|vrf| vrf.0) != patient.vrf().map(|vrf| vrf.0)
            })
        {
            let master =
                patient.vrf().map_or("nomaster".into(), |vrf| format!("master {}", quoted(vrf.1)));
            let text =
                format!("{name} is in another VRF than the first uplink, and carries nothing");
            check.fault(text, format!("ip link set dev {word} {master}"));
        }
    }
    let members = patient.devices().filter(|(_, device)| !patient.names.contains(&device.name));
    for (user, device) in members {
        if let Some((text, fix)) = patient.link(&device.name).and_then(why_dead) {
            check.warning(format!("beneath {user}, {text}"), fix);
        }
    }
    let addresses = || patient.links.iter().flat_map(|link| &link.addresses);
    for rloc in &patient.config.underlay.rlocs {
        if !addresses().any(|address| address.local == Some(*rloc)) {
            let text = format!("RLOC {rloc} is not an address of this machine");
            let loopback = quoted(patient.vrf().map_or("lo", |(_, name)| name));
            check.fault(text, format!("ip address add {rloc} dev {loopback}"));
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

/// What is wrong with a link that carries nothing, and the fix.
fn why_dead(link: &Link) -> Option<(String, String)> {
    let (name, word) = (&link.name, quoted(&link.name));
    if !link.has_flag("UP") {
        return Some((format!("{name} is down"), format!("ip link set dev {word} up")));
    }
    let fix = format!("ip link show dev {word}   # check its cable, and the port at the other end");
    (!link.has_flag("LOWER_UP")).then(|| (format!("{name} has no carrier"), fix))
}

/// The tenant ports' largest MTU, and what the underlay needs for it.
pub fn needed_mtu(patient: &Patient) -> Option<(u32, u32)> {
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
    let tenant = patient.interfaces().filter(|link| !patient.is_underlay(&link.name));
    let hosts = tenant.map(|link| link.mtu).max()?;
    Some((hosts, hosts + (outer + UdpHeader::LEN + tunnel::HEADER_LEN + inner.max()?) as u32))
}

pub fn mtu(patient: &Patient, mut check: Check) {
    let Some((hosts, needed)) = needed_mtu(patient) else {
        return check.otherwise("no tenant port sends into a tunnel");
    };
    if needed > MAX_PLAIN_MTU && !has_multi_buffer() {
        let text = format!(
            "hosts at {hosts} need {needed}, and on this kernel xtr carries {MAX_PLAIN_MTU}"
        );
        return check.warning(text, NEWER_KERNEL.to_owned());
    }
    for link in patient.underlay().filter(|link| link.mtu < needed) {
        let text = format!("{} has MTU {}; hosts at {hosts} need {needed}", link.name, link.mtu);
        let devices = patient.stacks.get(&link.name).into_iter().flat_map(|stack| &stack.devices);
        let nics = devices.clone().filter_map(|device| patient.link(&device.name));
        if nics.clone().any(|nic| (1..needed).contains(&nic.max_mtu)) {
            let fitting = link.mtu.saturating_sub(needed - hosts);
            let ports = patient
                .interfaces()
                .filter(|it| !patient.is_underlay(&it.name) && it.mtu > fitting);
            let lower: Vec<_> = ports.map(|port| set_mtu(&port.name, fitting)).collect();
            check.warning(
                text + ", which it cannot have",
                lower.join("; ") + "   # and on the hosts",
            );
            continue;
        }
        let parent =
            link.parent.as_ref().filter(|_| link.is("vlan")).and_then(|it| patient.link(it));
        let too_small = parent.into_iter().chain([link]).filter(|link| link.mtu < needed);
        let raise: Vec<_> = too_small.map(|link| set_mtu(&link.name, needed)).collect();
        // These check a new MTU against the buffers that they have, for as long as a program runs.
        let must_stop = devices.clone().find(|it| matches!(&*it.driver, "igb" | "igc" | "ixgbe"));
        let fix = match must_stop.zip(patient.status.as_ref()) {
            Some((device, node)) => while_stopped(node.pid, &device.name, &raise.join("; ")),
            None => raise.join("; ") + "   # on the whole path",
        };
        check.warning(text, fix);
    }
    check.otherwise(format!("the underlay has room for hosts at {hosts}, which need {needed}"));
}

pub fn set_mtu(name: &str, mtu: u32) -> String {
    format!("ip link set dev {} mtu {mtu}", quoted(name))
}

/// `command`, once the node with this forwarder has left `device`.
fn while_stopped(forwarder: u32, device: &str, command: &str) -> String {
    let of = |pid: &str, file| read(format!("/proc/{pid}/{file}")).unwrap_or_default();
    let forwarder = forwarder.to_string();
    if of(&forwarder, "cgroup").contains("xtr-forward.service") {
        return format!(
            "systemctl stop xtr-forward; {command}; systemctl start xtr-forward   # on the whole path"
        );
    }
    let arguments = of(&forwarder, "cmdline");
    let supervisor = arguments.split('\0').skip_while(|&word| word != "--supervisor").nth(1);
    format!(
        "kill {}; while ip link show dev {} | grep -q xdp; do sleep 1; done; {command}   # on the whole path, and start xtr again",
        quoted(supervisor.unwrap_or(&forwarder)),
        quoted(device)
    )
}
