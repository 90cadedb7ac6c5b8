//! Open Overlay Router as the Map-Server, and as the far tunnel router.

use xtr_lab::{MapServer, Process};

use crate::support::config::{KEY, map_server, routed_site};
use crate::support::{Fabric, Family, Machine, Pair, Shell, Site, XTR, eventually};

const SHA1: &str = "auth = 'hmac-sha-1'";

/// OOR sends everything by its default gateway, even to a neighbour.
fn fabric_with_router() -> Fabric {
    let fabric = Fabric::new(Family::V4);
    let router = fabric.attach(254);
    router.enable_forwarding().unwrap();
    fabric
}

fn start_oor(fabric: &Fabric, machine: &Machine, config: &str) -> Process {
    machine.add_route("default", &fabric.rloc(254)).unwrap();
    let path = fabric.lab.dir().join(format!("oor-{}.conf", machine.rloc));
    std::fs::write(&path, format!("debug = 1\n{config}")).unwrap();
    let process =
        machine.spawn_args(["stdbuf", "-oL", "oor", "-f", path.to_str().unwrap()]).unwrap();
    eventually("OOR to listen", || machine.sh("ss --udp --listening --numeric").contains(":4342"));
    process
}

fn oor_map_server(fabric: &Fabric) -> Process {
    let sites = ["10.0.0.0/8", "2001:db8::/40"].map(|prefix| {
        format!(
            "lisp-site {{\n eid-prefix = {prefix}\n iid = 100\n key-type = 1\n key = {KEY}
             accept-more-specifics = true\n}}\n"
        )
    });
    let config = format!("operating-mode = MS\ncontrol-iface = eth0\n{}", sites.concat());
    start_oor(fabric, &fabric.attach(100), &config)
}

fn node_config(fabric: &Fabric, encap: &str, proxy: bool, subnet: u8) -> String {
    format!("{}{SHA1}\nproxy-reply = {proxy}\n{}", fabric.server(), routed_site(encap, subnet))
}

#[test]
fn two_nodes_resolve_through_an_oor_map_server() {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let server = oor_map_server(&fabric);
        let pair = Pair::start(fabric, |fabric, n| node_config(fabric, "vxlan-gbp", proxy, n));
        let (pair, _server) = (pair.admitted(), server);
        pair.a.host.assert_talks_with(&pair.b.host);
    }
}

/// Subnet 2 is behind OOR, and the fabric has a Map-Server on machine 100.
fn talk_to_an_oor_site(fabric: &Fabric, encap: &str, proxy: bool) {
    let (server, proxy_reply) = (fabric.rloc(100), if proxy { "on" } else { "off" });
    let database = ["10.2.0.0/24", "2001:db8:2::/64"].map(|prefix| {
        format!(
            "database-mapping {{\n eid-prefix = {prefix}\n iid = 100\n ttl = 10
             rloc-iface {{\n interface = eth0\n ip_version = 4\n priority = 1\n weight = 100\n}}\n}}\n"
        )
    });
    let config = format!(
        "operating-mode = xTR\nencapsulation = {}\nmap-request-retries = 2
         rloc-probing {{\n rloc-probe-interval = 0\n}}\nmap-resolver = {{ {server} }}
         map-server {{\n address = {server}\n key-type = 1\n key = {KEY}\n proxy-reply = {proxy_reply}\n}}
         {}",
        encap.to_uppercase(),
        database.concat()
    );
    let peer = fabric.attach(2);
    let far = fabric.host(&peer, "eth1", 2, 20);
    peer.sh("ip address add 10.2.0.1/24 dev eth1\nip address add 2001:db8:2::1/64 dev eth1 nodad");
    peer.enable_forwarding().unwrap();
    peer.sysctl("net.ipv4.conf.all.rp_filter", "0").unwrap();
    peer.sysctl("net.ipv4.conf.default.rp_filter", "0").unwrap();
    let _oor = start_oor(fabric, &peer, &config);

    let site = Site::start(fabric, 1, 1, &node_config(fabric, encap, proxy, 1));
    site.edge.admit(100, &site.host);
    for family in Family::BOTH {
        // Asking before OOR has registered would cache a negative answer for a minute.
        eventually("OOR to register", || {
            let lig =
                ["lig", far.address(family), "--iid=100", "--timeout=0.5", "--resolver", &server];
            site.machine
                .run_args([XTR].iter().chain(&lig))
                .is_ok_and(|text| text.contains("198.18.0.2 "))
        });
        // OOR drops packets while it looks a mapping up.
        let ping = format!("ping -c 1 -W 0.2 {}", site.host.address(family));
        eventually("OOR to resolve the host", || far.run(&ping).is_ok());
    }
    site.host.assert_talks_with(&far);

    // OOR checks neither the port nor the instance of what it receives.
    let mut wire = site.machine.wire();
    site.host.udp(&site.host.v4, 0).send_to(b"payload", (&*far.v4, 9)).unwrap();
    let outer = wire.next_datagram("payload");
    assert_eq!(outer.destination.port(), if encap == "lisp" { 4341 } else { 4790 });
    assert_eq!(outer.payload[4..7], [0, 0, 100]);
}

fn with_oor_in_both_roles(encap: &str) {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let _server = oor_map_server(&fabric);
        talk_to_an_oor_site(&fabric, encap, proxy);
    }
}

#[test]
fn an_oor_site_is_reached_over_lisp() {
    with_oor_in_both_roles("lisp");
}

#[test]
fn an_oor_site_is_reached_over_vxlan_gpe() {
    with_oor_in_both_roles("vxlan-gpe");
}

#[test]
fn an_oor_site_uses_the_built_in_map_server() {
    for proxy in [true, false] {
        let fabric = fabric_with_router();
        let machine = fabric.attach(100);
        let _server = MapServer::start(XTR, &machine, &map_server(&machine.rloc)).unwrap();
        talk_to_an_oor_site(&fabric, "lisp", proxy);
    }
}
