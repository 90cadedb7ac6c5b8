//! Open Overlay Router in each of its roles. The Map-Server is always machine 100.

use xtr_lab::{MapServer, Process};

use crate::support::config::{KEY, map_server};
use crate::support::{Fabric, Family, Host, Machine, Shell, XTR, eventually};

const ON_ETH0: &str = "ip_version = 4\n priority = 1\n weight = 100";

/// OOR sends everything by its default gateway, even to a neighbour.
pub fn fabric_with_router() -> Fabric {
    let fabric = Fabric::new(Family::V4);
    let router = fabric.attach(254);
    router.enable_forwarding().unwrap();
    fabric
}

/// Our Map-Server, in place of OOR's.
pub fn built_in_server(fabric: &Fabric) -> MapServer {
    let machine = fabric.attach(100);
    MapServer::start(XTR, &machine, &map_server(&machine.rloc)).unwrap()
}

/// Our node's `[[mapping.server]]`, in the one form that OOR's server takes.
pub fn sha_1_server(fabric: &Fabric) -> String {
    fabric.server() + "auth = 'hmac-sha-1'\n"
}

fn start(fabric: &Fabric, machine: &Machine, config: &str) -> Process {
    machine.add_route("default", &fabric.rloc(254)).unwrap();
    let path = fabric.lab.dir().join(format!("oor-{}.conf", machine.rloc));
    std::fs::write(&path, format!("debug = 1\n{config}")).unwrap();
    let process =
        machine.spawn_args(["stdbuf", "-oL", "oor", "-f", path.to_str().unwrap()]).unwrap();
    eventually("OOR to listen", || machine.sh("ss --udp --listening --numeric").contains(":4342"));
    process
}

pub fn server(fabric: &Fabric) -> Process {
    let sites = ["10.0.0.0/8", "2001:db8::/40"].map(|prefix| {
        format!(
            "lisp-site {{\n eid-prefix = {prefix}\n iid = 100\n key-type = 1\n key = {KEY}
             accept-more-specifics = true\n}}\n"
        )
    });
    let config = format!("operating-mode = MS\ncontrol-iface = eth0\n{}", sites.concat());
    start(fabric, &fabric.attach(100), &config)
}

fn tunnel_router(fabric: &Fabric, machine: &Machine, options: &Options, role: &str) -> Process {
    machine.enable_forwarding().unwrap();
    machine.sysctl("net.ipv4.conf.all.rp_filter", "0").unwrap();
    machine.sysctl("net.ipv4.conf.default.rp_filter", "0").unwrap();
    let config = format!(
        "encapsulation = {}\nmap-request-retries = 2\nmap-resolver = {{ {} }}
         rloc-probing {{\n rloc-probe-interval = {}\n rloc-probe-retries = 2
         rloc-probe-retries-interval = 1\n}}\n{role}",
        options.encap.to_uppercase(),
        fabric.rloc(100),
        options.probe_seconds,
    );
    start(fabric, machine, &config)
}

pub fn rtr(fabric: &Fabric, machine: &Machine) -> Process {
    let role = format!(
        "operating-mode = RTR\nrtr-ifaces {{\nrtr-iface {{\n iface = eth0\n {ON_ETH0}\n}}\n}}"
    );
    tunnel_router(fabric, machine, &Options::default(), &role)
}

pub struct Options<'a> {
    pub encap: &'a str,
    pub proxy_reply: bool,
    /// 0 sends no probes.
    pub probe_seconds: u8,
    /// Registers a path through this machine.
    pub via: Option<u8>,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self { encap: "lisp", proxy_reply: true, probe_seconds: 0, via: None }
    }
}

/// An xTR with one host.
pub struct OorSite {
    pub process: Process,
    pub host: Host,
    pub machine: Machine,
}

impl OorSite {
    /// Machine and subnet `number`. Returns once the Map-Server knows it, since asking sooner would
    /// cache a negative answer for a minute.
    pub fn start(fabric: &Fabric, number: u8, options: &Options) -> Self {
        let (machine, server) = (fabric.attach(number), fabric.rloc(100));
        let host = fabric.host(&machine, "eth1", number, 10 * number);
        for family in Family::BOTH {
            machine.add_address("eth1", &family.on_lan(&host.gateway(family))).unwrap();
        }
        let hop = |number| {
            let address = fabric.rloc(number);
            format!(
                "elp-node {{\n address = {address}\n strict = true\n probe = false\n lookup = false\n}}\n"
            )
        };
        let (path, locator) = match options.via {
            Some(via) => (
                format!(
                    "explicit-locator-path {{\n elp-name = path\n{}{}}}",
                    hop(via),
                    hop(number)
                ),
                "rloc-address {\n address = path\n priority = 1\n weight = 100\n}".to_owned(),
            ),
            None => (String::new(), format!("rloc-iface {{\n interface = eth0\n {ON_ETH0}\n}}")),
        };
        let database = [format!("10.{number}.0.0/24"), format!("2001:db8:{number}::/64")].map(|eid| {
            format!("database-mapping {{\n eid-prefix = {eid}\n iid = 100\n ttl = 10\n{locator}\n}}\n")
        });
        let role = format!(
            "operating-mode = xTR\n{path}\n{}
             map-server {{\n address = {server}\n key-type = 1\n key = {KEY}\n proxy-reply = {}\n}}",
            database.concat(),
            if options.proxy_reply { "on" } else { "off" },
        );
        let process = tunnel_router(fabric, &machine, options, &role);

        let asker = fabric.attach(200 + number);
        for address in host.addresses() {
            eventually("OOR to register", || {
                let lig =
                    [XTR, "lig", address, "--iid=100", "--timeout=0.5", "--resolver", &server];
                let answer = asker.run_args(lig.iter().chain(&["--json"]));
                answer.is_ok_and(|text| text.contains("\"priority\""))
            });
        }
        Self { process, host, machine }
    }
}

/// OOR drops packets while it looks a mapping up, so the first pings may be lost.
#[track_caller]
pub fn ping_until_answered(from: &Host, to: &Host) {
    for address in to.addresses() {
        let ping = format!("ping -c 1 -W 0.2 {address}");
        eventually(&format!("an answer from {address}"), || from.run(&ping).is_ok());
    }
}
