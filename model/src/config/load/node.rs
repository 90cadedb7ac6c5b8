//! A node's file: its top level, underlay, workers and ports.

use std::collections::HashSet;
use std::path::PathBuf;

use super::instances::Instances;
use super::reader::{Claims, Field, Table};
use super::{Result, is_for_map_server, mapping, policy, values};
use crate::channel;
use crate::config::{Config, PollMode, Port, UdpPorts, Underlay, Workers, XdpModeChoice};

pub const KEYS: &[&str] =
    &["run-dir", "underlay", "workers", "mapping", "vrf", "segment", "port", "static", "policy"];
const DEFAULT_RUN_DIR: &str = "/run/xtr";
/// The room in a `sockaddr_un`, less the closing zero.
const MAX_SOCKET_PATH: usize = 107;
/// The last CPU in a `cpu_set_t`.
const MAX_CPU: usize = 1023;
const LISP_CONTROL_PORT: u16 = 4342;

pub fn read(root: Field) -> Result<Config> {
    let run_dir = read_run_dir(root)?;
    let file = root.table("a node's file", KEYS)?;
    let underlay = underlay(file.get("underlay").ok_or_else(|| {
        root.error("there is no [underlay]", "add [underlay] with interfaces = [\"eth0\"]")
    })?)?;
    let workers = file.optional("workers", workers)?.unwrap_or_default();
    let mapping = file.optional("mapping", mapping::system)?;
    let instances = Instances::read(file, mapping.as_ref())?;
    let ports = ports(file, &underlay, &instances)?;
    let statics = mapping::statics(file, &underlay, &instances)?;
    let policy = file.optional("policy", |field| policy::read(field, &instances))?;
    Ok(Config {
        run_dir,
        underlay,
        workers,
        mapping,
        vrfs: instances.vrfs,
        segments: instances.segments,
        ports,
        statics,
        policy: policy.unwrap_or_default(),
    })
}

pub fn read_run_dir(root: Field) -> Result<PathBuf> {
    if is_for_map_server(root) {
        let fix = "use it with `xtr map-server`, or name a node's file";
        return Err(root.error("this is a Map-Server's file, not a node's", fix));
    }
    let Some(field) = root.child("run-dir") else {
        return Ok(DEFAULT_RUN_DIR.into());
    };
    let run_dir = field.path()?;
    let length = channel::forwarder_socket(&run_dir).as_os_str().len();
    if length > MAX_SOCKET_PATH {
        let fix = format!("shorten it by {} bytes", length - MAX_SOCKET_PATH);
        return Err(field.error("`run-dir` is too long to hold a Unix socket", fix));
    }
    Ok(run_dir)
}

fn underlay(field: Field) -> Result<Underlay> {
    let keys = [
        "interfaces",
        "rlocs",
        "vxlan-port",
        "vxlan-gpe-port",
        "lisp-port",
        "ipv6-send-zero-checksum",
        "ipv6-accept-zero-checksum",
    ];
    let table = field.table("[underlay]", &keys)?;
    let interfaces = table.require("interfaces", "[\"eth0\"]")?.not_empty()?;
    let rlocs = table.optional("rlocs", |list| list.set(Config::MAX_RLOCS, values::unicast))?;
    Ok(Underlay {
        interfaces: interfaces.set(Config::MAX_INTERFACES, values::interface)?,
        rlocs: rlocs.unwrap_or_default(),
        udp_ports: udp_ports(table)?,
        ipv6_send_zero_checksum: table.flag("ipv6-send-zero-checksum", false)?,
        ipv6_accept_zero_checksum: table.flag("ipv6-accept-zero-checksum", true)?,
    })
}

fn udp_ports(table: Table) -> Result<UdpPorts> {
    let default = UdpPorts::default();
    let ports = UdpPorts {
        vxlan: table.number("vxlan-port", 1..=u16::MAX, default.vxlan)?,
        vxlan_gpe: table.number("vxlan-gpe-port", 1..=u16::MAX, default.vxlan_gpe)?,
        lisp: table.number("lisp-port", 1..=u16::MAX, default.lisp)?,
    };
    let uses = [
        ("vxlan-port", ports.vxlan),
        ("vxlan-gpe-port", ports.vxlan_gpe),
        ("lisp-port", ports.lisp),
        ("LISP control messages", LISP_CONTROL_PORT),
    ];
    for (key, port) in uses {
        let rival = uses.iter().find(|&&(other, used)| other != key && used == port);
        if let (Some(field), Some((other, _))) = (table.get(key), rival) {
            let cause = format!("UDP port {port} is used for both {key} and {other}");
            return Err(field.error(cause, "give each its own port"));
        }
    }
    Ok(ports)
}

fn workers(field: Field) -> Result<Workers> {
    let table = field.table("[workers]", &["cpus", "poll", "ring-size", "xdp-mode"])?;
    let cpu = |field: Field| field.number(0..=MAX_CPU);
    let poll_modes = [("adaptive", PollMode::Adaptive), ("busy", PollMode::Busy)];
    let xdp_modes = [
        ("auto", XdpModeChoice::Auto),
        ("native", XdpModeChoice::Native),
        ("generic", XdpModeChoice::Generic),
    ];
    Ok(Workers {
        cpus: table
            .optional("cpus", |list| list.set(Config::MAX_WORKERS, cpu))?
            .unwrap_or_default(),
        poll: table.choice("poll", &poll_modes)?,
        ring_size: table.optional("ring-size", ring_size)?,
        xdp_mode: table.choice("xdp-mode", &xdp_modes)?,
    })
}

fn ring_size(field: Field) -> Result<u32> {
    let size: u32 = field.number(256..=16_384)?;
    if !size.is_power_of_two() {
        let above = size.next_power_of_two();
        let cause = format!("`ring-size` = {size} is not a power of two");
        return Err(field.error(cause, format!("use {} or {above}", above / 2)));
    }
    Ok(size)
}

fn ports(file: Table, underlay: &Underlay, instances: &Instances) -> Result<Vec<Port>> {
    let mut pairs = Claims::default();
    let mut interfaces: HashSet<String> = underlay.interfaces.iter().cloned().collect();
    let mut ports = Vec::new();
    for entry in file.entries("port", Config::MAX_PORTS)? {
        let keys = ["interface", "segment", "vlan", "sgt", "storm-limit"];
        let table = entry.table("[[port]]", &keys)?;
        let field = table.require("interface", "\"eth1\"")?;
        let interface = values::interface(field)?;
        if underlay.interfaces.contains(&interface) {
            let cause = format!("{interface} is both a tenant port and an underlay interface");
            return Err(field.error(cause, "give the tenants an interface of their own"));
        }
        interfaces.insert(interface.clone());
        if interfaces.len() > Config::MAX_INTERFACES {
            let fix = format!("use at most {}, underlay included", Config::MAX_INTERFACES);
            return Err(field.error("there are too many interfaces", fix));
        }
        let vlan = table.optional("vlan", |field| field.number(1..=4094))?;
        let name = match vlan {
            Some(vlan) => format!("VLAN {vlan} on {interface}"),
            None => format!("{interface}, untagged,"),
        };
        let fix = "keep one [[port]] for each interface and `vlan`";
        pairs.claim((interface.clone(), vlan), field, name, fix)?;
        ports.push(Port {
            interface,
            segment: instances.segment_named(table.require("segment", "\"office\"")?)?,
            vlan,
            sgt: table.optional("sgt", values::sgt)?.unwrap_or_default(),
            storm_limit: table.number("storm-limit", 1..=u32::MAX, 10_000)?,
        });
    }
    Ok(ports)
}
