//! The devices beneath the node's interfaces: driver mode, queues, RSS, offloads and losses.

use xtr_dataplane::inspect::{Channels, Device};
use xtr_model::channel::View;
use xtr_model::config::{XdpModeChoice, ZeroCopyChoice};
use xtr_model::views::{ForwarderStatus, PortRow};

use super::Patient;
use super::interfaces::{needed_mtu, set_mtu};
use super::machine::{ethtool, quoted};
use super::report::Check;
use crate::output::{count, listed};

pub fn driver_mode(patient: &Patient, mut check: Check) {
    if let Some(node) = &patient.status {
        return running_modes(patient, node, check);
    }
    let workers = &patient.config.workers;
    for (_, device) in patient.devices() {
        let (name, why_generic) = (&device.name, device.why_generic.as_ref());
        let mut refuse = |key: &str, why: &String| {
            let fix = format!("sed -i '/^ *{key} *=/d' {}", patient.file);
            check.fault(format!("{name} cannot do what `{key}` demands: {why}"), fix);
        };
        if let Some(program) = patient.link(name).and_then(|link| link.xdp.as_ref()) {
            if program.to_string().contains("xtr_steer") {
                let text = format!(
                    "{name} has xtr's program, of another node or of a forwarder that cannot start"
                );
                check.fault(text, "pgrep -a xtr; journalctl -n 20 -u xtr-forward".into());
            } else {
                check.fault(format!("{name} has an XDP program already"), detach(name));
            }
        } else if let Some(why) = why_generic.filter(|_| workers.xdp_mode == XdpModeChoice::Native)
        {
            refuse("xdp-mode", why);
        } else if let Some(why) = why_generic
            .or(device.why_copy.as_ref())
            .filter(|_| workers.zero_copy == ZeroCopyChoice::Always)
        {
            refuse("zero-copy", why);
        } else if let Some(why) = &device.why_generic {
            generic(
                patient,
                device,
                format!("{} will be in generic mode: {why}", device.name),
                &mut check,
            );
        } else if let Some(why) = device.why_copy.as_ref().filter(|_| !device.is_virtual) {
            check.note(format!("{} will be in copy mode: {why}", device.name));
        }
    }
    check.note("the modes show once the node runs".into());
}

fn running_modes(patient: &Patient, node: &ForwarderStatus, mut check: Check) {
    let unused = node.interfaces.iter().filter(|it| it.devices.iter().all(|it| it.fault.is_none()));
    for (name, fault) in unused.filter_map(|it| Some((&it.name, it.fault.as_ref()?))) {
        check.fault(
            format!("{name} is not in use: {fault}"),
            patient.edit("name another; xtr reload"),
        );
    }
    let statuses = || node.interfaces.iter().flat_map(|interface| &interface.devices);
    for (_, device) in patient.devices() {
        let name = &device.name;
        let Some(status) = statuses().find(|status| status.name == *name) else { continue };
        let why = status.why_slower.as_deref().unwrap_or_default();
        if let Some(fault) = &status.fault {
            let is_anothers = status.xdp_mode == "none" && has_program(patient, name);
            let fix = if is_anothers {
                detach(name)
            } else {
                patient.edit("do as it says, or name another")
            };
            check.fault(format!("{name} is not in use: {fault}"), fix);
        } else if status.xdp_mode == "native" {
            if !status.zero_copy && !device.is_virtual {
                check.note(format!("{name} is in copy mode: {why}"));
            }
        } else if patient.config.workers.xdp_mode == XdpModeChoice::Generic {
            let text = format!("{name} is in generic mode, which is slow, by `xdp-mode`");
            check.warning(
                text,
                format!("sed -i '/^ *xdp-mode *=/d' {}   # and restart", patient.file),
            );
        } else {
            generic(patient, device, format!("{name} is in generic mode: {why}"), &mut check);
        }
    }
    let mode = |zero_copy| if zero_copy { "zero-copy" } else { "copy mode" };
    let native = node.interfaces.iter().filter(|interface| interface.xdp_mode == "native");
    let modes = native.map(|each| format!("{} ({})", each.name, mode(each.zero_copy)));
    check.otherwise(format!("native XDP on {}", listed(modes)));
}

/// A lower MTU is advised only for an uplink, and only if it leaves room for the hosts' frames.
fn generic(patient: &Patient, device: &Device, text: String, check: &mut Check) {
    let needed = needed_mtu(patient).map_or(0, |(_, needed)| needed);
    match device.native_mtu.filter(|&mtu| mtu >= needed && !patient.serves(device, false)) {
        Some(mtu) if !device.is_virtual => {
            let master =
                patient.link(&device.name).and_then(|it| patient.link(it.master.as_ref()?));
            let owner = master.filter(|it| it.is("bond")).map_or(&device.name, |bond| &bond.name);
            let then = if patient.status.is_some() { "   # and restart" } else { "" };
            check.warning(text, set_mtu(owner, mtu) + then);
        }
        _ => check.note(text),
    }
}

fn has_program(patient: &Patient, name: &str) -> bool {
    patient.link(name).is_some_and(|link| link.xdp.is_some())
}

fn detach(name: &str) -> String {
    let set = format!("ip link set dev {}", quoted(name));
    format!("{set} xdp off; {set} xdpgeneric off   # or stop the program that owns it")
}

pub fn queues(patient: &Patient, mut check: Check) {
    let workers = patient.config.workers.cpus.len().max(1);
    for (_, device) in patient.devices() {
        let Some(Channels { rx, max_rx, is_combined, .. }) = device.channels else { continue };
        let (used, best) = (rx as usize, workers.min(max_rx as usize));
        let text = format!(
            "{} has {} for {}",
            device.name,
            count(used, "queue"),
            count(workers, "worker")
        );
        let cost = if used < best { "some get none of its packets" } else { "each costs memory" };
        let setting =
            if is_combined { format!("combined {best}") } else { format!("rx {best} tx {best}") };
        let arguments = format!("-L {} {setting}", quoted(&device.name));
        if used == best || best == 0 {
            if used < workers {
                check.note(format!("{text}, and can have no more"));
            }
        } else if device.driver == "vmxnet3" {
            check.note(format!("{text}; its driver goes by the number of CPUs"));
        } else if patient.status.is_some() && (used > best || device.driver == "virtio_net") {
            // The kernel keeps a queue that has a socket, and virtio-net all under a program.
            check.note(format!("{text}; {cost}. With the node stopped: ethtool {arguments}"));
        } else {
            check.warning(format!("{text}; {cost}"), ethtool(&arguments));
        }
    }
    check.otherwise(format!("no interface has more or fewer than {}", count(workers, "queue")));
}

/// Two nodes' tunnel packets differ only in their UDP source port. The forwarder asks for that.
pub fn rss(patient: &Patient, mut check: Check) {
    let mut outcome = "no underlay interface has queues and workers to spread tunnels over";
    let spreads = |device: &Device| {
        patient.config.workers.cpus.len() > 1 && device.channels.is_some_and(|it| it.rx > 1)
    };
    for (_, device) in patient.devices().filter(|(_, it)| spreads(it) && patient.serves(it, true)) {
        if patient.status.is_none() {
            return check.otherwise("the forwarder has NICs spread tunnels by their source port");
        }
        outcome = "tunnels are spread over the queues by their source port";
        for ((flow, is_v4), hashes_ports) in
            [("udp4", true), ("udp6", false)].into_iter().zip(device.hashes_ports)
        {
            match hashes_ports {
                _ if !patient.rlocs().iter().any(|rloc| rloc.is_ipv4() == is_v4) => {}
                Some(true) => {}
                Some(false) => check.note(format!(
                    "{} does not hash {flow} by port, though xtr asks it to, so one queue may get all of a peer's tunnels",
                    device.name
                )),
                None => check.note(format!("{} does not tell how it hashes {flow}", device.name)),
            }
        }
    }
    check.otherwise(outcome);
}

pub fn offloads(patient: &Patient, mut check: Check) {
    for port in patient.config.ports.iter().filter(|port| port.vlan.is_some()) {
        if patient.stacks.get(&port.interface).is_some_and(|stack| stack.hides_tags) {
            let text =
                format!("{} hides VLAN tags from XDP, so it cannot be a trunk", port.interface);
            return check.fault(text, patient.edit("name a VLAN device as the port of each VLAN"));
        }
    }
    if patient.status.is_none() {
        return check.otherwise("the forwarder turns off those that are in its way");
    }
    // It did so as it started, so this is someone turning them on again.
    let mut warn = |device: &Device, options: &[&str], harm: &str| {
        if !options.is_empty() {
            let fix =
                ethtool(&format!("-K {} {} off", quoted(&device.name), options.join(" off ")));
            check.warning(format!("{} on {} {harm}", options.join(" and "), device.name), fix);
        }
    };
    for (_, device) in
        patient.devices().filter(|(_, it)| !it.is_virtual || patient.serves(it, false))
    {
        warn(device, &device.strips_tags_by, "hides VLAN tags from XDP");
    }
    for (name, stack) in patient.stacks.iter().filter(|(name, _)| !patient.is_underlay(name)) {
        for device in &stack.beneath {
            warn(
                device,
                &device.merges_by,
                &format!("merges segments beneath {name}, so the hosts' TCP stalls"),
            );
        }
    }
    check.otherwise("none is on that merges packets or hides VLAN tags");
}

/// They may be from long ago, so each is only a note.
pub fn losses(patient: &Patient, mut check: Check) {
    let Ok(ports) = patient.node.forwarder.rows::<PortRow>(View::Ports) else {
        return check.otherwise("they show once the node runs");
    };
    for port in &ports {
        let driver = port.interface.devices.first().map(|device| device.driver.as_str());
        for (reason, &frames) in port.early_drops.iter().filter(|&(_, &frames)| frames > 0) {
            let cause = match (reason.as_str(), driver) {
                ("standby", _) => continue,
                ("too-long", Some("tun" | "veth")) => {
                    "its guest or peer leaves segmenting to us; there, run `ethtool -K NAME tso off`"
                }
                ("too-long", _) => "a sender has a larger MTU",
                ("nic-errors", _) => "check the cable, and that no sender has a larger MTU",
                _ => "the workers fell behind; give them more CPUs, or a larger ring-size",
            };
            check.note(format!(
                "{} lost {} as {reason}: {cause}",
                port.interface.name,
                count(frames as usize, "frame")
            ));
        }
    }
    check.otherwise("no frame was lost before a worker saw it");
}
