//! A node's file: its top level, underlay, workers and ports.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use super::instances::Instances;
use super::reader::{Claims, Field, Table};
use super::{
    Result, border, hosts, is_for_map_server, mapping_system, mappings, policy, segment, values,
    vrf,
};
use crate::channel;
use crate::config::{
    Config, LogFormat, PollMode, Port, UdpPorts, Underlay, Workers, XdpModeChoice, ZeroCopyChoice,
};

pub const KEYS: &[&str] = &[
    "run-dir",
    "underlay",
    "workers",
    "mapping",
    "vrf",
    "segment",
    "port",
    "host",
    "static",
    "policy",
    "state-file",
    "user",
    "metrics",
    "log",
    "database",
    "route",
    "probing",
];
const DEFAULT_RUN_DIR: &str = "/run/xtr";
/// The room in a `sockaddr_un`, less the closing zero.
const MAX_SOCKET_PATH: usize = 107;
/// The last CPU in a `cpu_set_t`.
const MAX_CPU: usize = 1023;
const MAX_GROUPS: usize = 255;
const MAX_ALLOWED: usize = 4096;
const MAX_HOSTS_ON_PORT: u32 = 1 << 17;

pub fn read(root: Field) -> Result<Config> {
    let run_dir = read_run_dir(root)?;
    let file = root.table("a node's file", KEYS)?;
    let underlay = underlay(file.get("underlay").ok_or_else(|| {
        root.error("there is no [underlay]", "add [underlay] with interfaces = [\"eth0\"]")
    })?)?;
    let workers = file.optional("workers", workers)?.unwrap_or_default();
    let mapping = file.optional("mapping", mapping_system::read)?;
    let mut instances = Instances::new(mapping.is_some());
    let resolves = mapping.as_ref().is_some_and(|mapping| !mapping.resolvers.is_empty());
    vrf::read(file, &mut instances, resolves)?;
    segment::read(file, &mut instances)?;
    border::read(file, &mut instances)?;
    let names = policy::Names::read(file)?;
    let ports = ports(file, &underlay, &instances, &names)?;
    let hosts = hosts::read(file, &ports, &instances)?;
    let (statics, static_tunnels) = mappings::statics(file, &underlay, &instances)?;
    let database = mappings::database(file, mapping.as_ref(), &instances)?;
    let policy = file.optional("policy", |field| policy::read(field, &instances, &names))?;
    let (policy, rule_groups) = policy.unwrap_or_default();
    Ok(Config {
        state_file: file.optional("state-file", Field::path)?.unwrap_or(run_dir.join("state.json")),
        user: file.optional("user", values::name)?,
        metrics: file.optional("metrics", metrics)?,
        log_format: file.optional("log", log_format)?.unwrap_or_default(),
        probing: file.optional("probing", mapping_system::probing)?.unwrap_or_default(),
        database,
        run_dir,
        underlay,
        workers,
        mapping,
        vrfs: instances.vrfs,
        segments: instances.segments,
        ports,
        statics,
        static_tunnels,
        policy,
        rule_groups,
        group_names: names.0,
        hosts,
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

fn metrics(field: Field) -> Result<SocketAddr> {
    let listen = field.table("[metrics]", &["listen"])?.require("listen", "9341")?;
    if !listen.is_text() {
        return Ok((Ipv4Addr::LOCALHOST, listen.number(1..=u16::MAX)?).into());
    }
    let text = listen.text()?.trim();
    text.parse().map_err(|_| {
        let fix = "write a port number for loopback, or both, like \"192.0.2.1:9341\"";
        listen.error(format!("{text:?} is not an address with a port"), fix)
    })
}

pub fn log_format(field: Field) -> Result<LogFormat> {
    let formats = [("plain", LogFormat::Plain), ("json", LogFormat::Json)];
    field.table("[log]", &["format"])?.choice("format", &formats)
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
        "allow",
        "mss-clamp",
        "multicast-groups",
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
        allow: table
            .optional("allow", |list| list.not_empty()?.set(MAX_ALLOWED, values::prefix))?
            .unwrap_or_default(),
        multicast_groups: table
            .optional("multicast-groups", |list| list.set(MAX_GROUPS, group))?
            .unwrap_or_default(),
        mss_clamp: table.flag("mss-clamp", false)?,
    })
}

fn group(field: Field) -> Result<std::net::IpAddr> {
    match values::address(field)? {
        group if group.is_multicast() => Ok(group),
        other => Err(field
            .error(format!("{other} is not a multicast group"), "write one like \"239.1.1.1\"")),
    }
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
        ("LISP control messages", xtr_wire::control::PORT),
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
    let table =
        field.table("[workers]", &["cpus", "poll", "ring-size", "xdp-mode", "zero-copy"])?;
    let cpu = |field: Field| field.number(0..=MAX_CPU);
    let poll_modes = [("adaptive", PollMode::Adaptive), ("busy", PollMode::Busy)];
    let xdp_modes = [
        ("auto", XdpModeChoice::Auto),
        ("native", XdpModeChoice::Native),
        ("generic", XdpModeChoice::Generic),
    ];
    let xdp_mode = table.choice("xdp-mode", &xdp_modes)?;
    Ok(Workers {
        cpus: table
            .optional("cpus", |list| list.set(Config::MAX_WORKERS, cpu))?
            .unwrap_or_default(),
        poll: table.choice("poll", &poll_modes)?,
        ring_size: table.optional("ring-size", ring_size)?,
        xdp_mode,
        zero_copy: table.optional("zero-copy", |it| zero_copy(it, xdp_mode))?.unwrap_or_default(),
    })
}

fn zero_copy(field: Field, xdp_mode: XdpModeChoice) -> Result<ZeroCopyChoice> {
    if field.text().is_ok_and(|word| word.trim().eq_ignore_ascii_case("auto")) {
        return Ok(ZeroCopyChoice::Auto);
    }
    match field.flag() {
        Ok(true) if xdp_mode == XdpModeChoice::Generic => Err(field.error(
            "`zero-copy` = true needs native XDP, and `xdp-mode` is \"generic\"",
            "remove one of the two",
        )),
        Ok(true) => Ok(ZeroCopyChoice::Always),
        Ok(false) => Ok(ZeroCopyChoice::Never),
        Err(_) => Err(field.error(
            "`zero-copy` is \"auto\", true or false",
            "write one of those, with true and false in no quotes",
        )),
    }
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

fn ports(
    file: Table,
    underlay: &Underlay,
    instances: &Instances,
    names: &policy::Names,
) -> Result<Vec<Port>> {
    let mut pairs = Claims::default();
    let mut interfaces: HashSet<String> = underlay.interfaces.iter().cloned().collect();
    let mut ports = Vec::new();
    for entry in file.entries("port", Config::MAX_PORTS)? {
        let keys = ["interface", "segment", "vlan", "sgt", "storm-limit", "max-hosts", "trusted"];
        let table = entry.table("[[port]]", &keys)?;
        let field = table.require("interface", "\"eth1\"")?;
        let interface = values::interface(field)?;
        if underlay.interfaces.contains(&interface) {
            let cause = format!("{interface} is both a tenant port and an underlay interface");
            return Err(field.error(cause, "give the tenants an interface of their own"));
        }
        if interfaces.insert(interface.clone()) {
            instances.refuse_kernel_interface(&interface, field)?;
        }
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
            sgt: table.optional("sgt", |field| names.group(field))?.unwrap_or_default(),
            storm_limit: table.number("storm-limit", 1..=u32::MAX, 10_000)?,
            max_hosts: table.number("max-hosts", 1..=MAX_HOSTS_ON_PORT, MAX_HOSTS_ON_PORT)?,
            trusted: table.flag("trusted", false)?,
        });
    }
    Ok(ports)
}
