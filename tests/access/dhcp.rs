//! The relays, with dnsmasq, Kea, udhcpc and dhclient.

use serde_json::json;

use super::*;
use crate::support::config::routed_site;
use crate::support::{Datagram, Site};

/// A client behind node 1, and two machines for servers in subnet 2, behind node 2.
struct Scene {
    client: Site,
    far: Edge,
    servers: [Host; 2],
    fabric: Fabric,
}

impl Scene {
    /// `config` is the client's node's, without its port.
    fn start(config: &str, relay: &str) -> Self {
        let fabric = fabric();
        let machine = fabric.attach(2);
        let servers =
            [("eth1", 20), ("eth2", 21)].map(|(name, it)| fabric.host(&machine, name, 2, it));
        let far =
            machine.start(&(fabric.server() + &routed_site("vxlan-gbp", 2) + &port("eth2", 2)));
        servers.iter().for_each(|server| far.admit(100, server));
        let client =
            Site::start(&fabric, 1, 1, &(fabric.server() + config + "\n" + &port("eth1", 1)));
        client.host.sh("ip address flush dev eth0 scope global");
        client.edge.wait_until_registered(100, relay);
        Self { client, far, servers, fabric }
    }

    fn with_servers(list: &str) -> Self {
        let config = format!(
            "{}relay-address = '10.255.0.1'\n{}dhcp-servers = {list}",
            vrf("vxlan-gbp"),
            routed(1)
        );
        Self::start(&config, "10.255.0.1")
    }

    fn kea(&self, version: u8, mut settings: serde_json::Value) -> Process {
        let (directory, server) = (self.fabric.lab.dir(), &self.servers[0]);
        settings["lease-database"] = json!({ "type": "memfile", "persist": false });
        let file = directory.join(format!("kea{version}.json"));
        std::fs::write(&file, json!({ format!("Dhcp{version}"): settings }).to_string()).unwrap();
        // A copy, since Debian's AppArmor profile keeps the program from our files.
        let program = directory.join(format!("kea-dhcp{version}"));
        server.sh(&format!("cp /usr/sbin/kea-dhcp{version} {}", program.display()));
        let line = format!(
            "env KEA_PIDFILE_DIR={0} KEA_LOCKFILE_DIR={0} {1} -c {2}",
            directory.display(),
            program.display(),
            file.display()
        );
        let mut kea = server.spawn(&line).unwrap();
        kea.wait_for_log(&format!("DHCP{version}_STARTED"), PATIENCE).unwrap();
        kea
    }

    /// Runs dhclient for IPv6, and returns the address that the node has seen leased.
    fn lease_v6(&self) -> String {
        let (edge, host) = (&self.client.edge, &self.client.host);
        eventually("a link-local address", || {
            host.sh("ip address show scope link -tentative").contains("fe80")
        });
        let directory = self.fabric.lab.dir().display();
        host.sh(&format!("cp /usr/sbin/dhclient {directory}/client"));
        let line = format!(
            "{directory}/client -6 -d -v -cf /dev/null -sf /bin/true -lf {directory}/leases -pf {directory}/pid eth0"
        );
        let mut dhclient = host.spawn(&line).unwrap();
        dhclient.wait_for_log("Bound to lease", PATIENCE).unwrap();
        let address = edge.rows("leases")[0]["address"].as_str().unwrap().to_owned();
        assert!(dhclient.log().contains(&address), "{}", dhclient.log());
        edge.wait_until_registered(100, &address);
        address
    }
}

#[test]
fn of_two_servers_the_one_that_is_not_chosen_never_refuses_the_client() {
    let scene = Scene::with_servers("['10.2.0.20', '10.2.0.21']");
    let servers = [(0, "100,10.1.0.149"), (1, "150,10.1.0.199")].map(|(at, range)| {
        dnsmasq(&scene.servers[at], &format!("--dhcp-range=10.1.0.{range},255.255.255.0"))
    });
    for _ in 0..3 {
        let (_, log) = lease(&scene.client.host);
        assert!(!log.contains("NAK"), "{log}");
    }
    assert!(
        servers.iter().all(|it| it.log().contains("DHCPOFFER") && !it.log().contains("DHCPNAK"))
    );
}

#[test]
fn a_lease_registers_a_client_that_says_nothing_and_replaces_a_negative_answer() {
    let scene = Scene::with_servers("['10.2.0.20']");
    let (host, other) = (&scene.client.host, &scene.servers[1]);
    let _server = dnsmasq(&scene.servers[0], "--dhcp-range=10.1.0.100,10.1.0.100,255.255.255.0");
    other.attempt("ping -c 1 -W 0.1 10.1.0.100");
    eventually("a negative answer", || scene.far.row("map-cache", 100, "10.1.0.100").is_some());
    assert_eq!(lease(host).0, "10.1.0.100");
    scene.far.wait_until_cached(100, "10.1.0.100", &scene.client.machine.rloc);
    let rows = scene.client.edge.rows("neighbors");
    assert!(
        rows.iter().any(|row| row["address"] == "10.1.0.100" && row["evidence"] == "lease"),
        "{rows:?}"
    );
    host.sh("ip address add 10.1.0.100/24 dev eth0\nip route add default via 10.1.0.1");
    other.assert_ping("10.1.0.100");
}

#[test]
fn a_client_gets_a_lease_in_whichever_subnet_of_its_segment_has_a_range() {
    let segment = "[[segment]]\nname = 'lan1'\nvrf = 'red'\ngateways = ['10.1.0.1/24', '10.9.0.1/24']\ndhcp-servers = ['10.2.0.20']";
    let scene = Scene::start(
        &format!("{}relay-address = '10.255.0.1'\n{segment}", vrf("vxlan-gbp")),
        "10.255.0.1",
    );
    let _server = dnsmasq(&scene.servers[0], "--dhcp-range=10.9.0.100,10.9.0.150,255.255.255.0");
    let (address, log) = lease(&scene.client.host);
    assert!(address.starts_with("10.9.0.1") && log.contains("10.9.0.1,"), "{log}");
    scene.client.edge.wait_until_registered(100, &address);
}

#[test]
fn a_request_that_fills_the_mtu_goes_without_option_82_and_then_with_it_in_fragments() {
    let scene = Scene::with_servers("['10.2.0.20']");
    let (host, server) = (&scene.client.host, scene.servers[0].udp("10.2.0.20", 67));
    let mut request = [
        &[1, 1, 6, 0, 1, 2, 3, 4][..],
        &[0; 20],
        &host.mac.0,
        &[0; 202],
        &[99, 130, 83, 99, 53, 1, 1],
    ]
    .concat();
    while request.len() < 1471 {
        let len = (1471 - request.len() - 2).min(250);
        request.extend([224, len as u8].into_iter().chain(vec![7; len]));
    }
    request.push(255);
    let mut packet = Vec::new();
    PacketBuilder::ipv4([0; 4], [255; 4], 64).udp(68, 67).write(&mut packet, &request).unwrap();
    let mut tap = host.tap();
    tap.send(&packets::ip_frame(MacAddr::BROADCAST, host.mac, &packet));
    let (bare, relay) = crate::support::receive(&server);
    assert_eq!(
        (bare.len(), &bare[24..28], &bare[240..]),
        (1472, &[10, 255, 0, 1][..], &request[240..])
    );
    tap.send(&packets::ip_frame(MacAddr::BROADCAST, host.mac, &packet));
    assert_eq!(crate::support::receive(&server).0[1471], 82);

    let offer = [
        &[2],
        &bare[1..16],
        &[10, 1, 0, 100],
        &bare[20..240],
        &[53, 1, 2, 12, 5],
        b"offer",
        &[255],
    ]
    .concat();
    server.send_to(&offer, relay).unwrap();
    assert_eq!(
        Datagram::in_frame(&tap.next("offer")).unwrap().destination.to_string(),
        "10.1.0.100:68"
    );
}

#[test]
fn kea_serves_a_client_of_another_vrf_by_its_name() {
    let vrfs =
        vrf("vxlan-gbp") + "relay-address = '10.255.0.1'\n[[vrf]]\nname = 'guests'\niid = 200\n";
    let segment =
        routed(1).replace("'red'", "'guests'") + "dhcp-servers = ['10.2.0.20']\ndhcp-vrf = 'red'";
    let scene = Scene::start(&(vrfs + &segment), "10.255.0.1");
    let pools = json!([{ "pool": "10.1.0.50 - 10.1.0.50", "client-class": "guests" }]);
    let _kea = scene.kea(4, json!({
        "interfaces-config": { "interfaces": ["eth0"], "dhcp-socket-type": "udp" },
        "client-classes": [{ "name": "guests", "test": "substring(relay4[151].hex, 1, all) == 'guests'" }],
        "subnet4": [{ "id": 1, "subnet": "10.1.0.0/24", "pools": pools }],
    }));
    assert_eq!(lease(&scene.client.host).0, "10.1.0.50");
    scene.client.edge.wait_until_registered(200, "10.1.0.50");
}

#[test]
fn kea_leases_an_ipv6_address_through_the_relay() {
    let config = format!(
        "{}relay-address = '2001:db8:ff::1'\n{}dhcp-servers = ['2001:db8:2::20']",
        vrf("vxlan-gbp"),
        routed(1)
    );
    let scene = Scene::start(&config, "2001:db8:ff::1");
    eventually("a link-local address", || {
        scene.servers[0].sh("ip address show scope link -tentative").contains("fe80")
    });
    let _kea = scene.kea(6, json!({
        "interfaces-config": { "interfaces": ["eth0/2001:db8:2::20"] },
        "server-id": { "type": "LL", "persist": false },
        "subnet6": [{ "id": 1, "subnet": "2001:db8:1::/64", "pools": [{ "pool": "2001:db8:1::500/128" }] }],
    }));
    assert_eq!(scene.lease_v6(), "2001:db8:1::500");
}

#[test]
fn dnsmasq_leases_an_ipv6_address_with_no_relay_address_in_the_file() {
    let config = format!(
        "{}{}dhcp-servers = ['2001:db8:2::20']\nsource-guard = true",
        vrf("vxlan-gbp"),
        routed(1)
    );
    let scene = Scene::start(&config, "2001:db8:1::5efe:c612:1");
    let _server = dnsmasq(&scene.servers[0], "--dhcp-range=2001:db8:1::500,2001:db8:1::5ff,64");
    let (address, host) = (scene.lease_v6(), &scene.client.host);
    host.add_address("eth0", &format!("{address}/64")).unwrap();
    host.sh("ip -6 route replace default via 2001:db8:1::1");
    host.assert_ping(&scene.servers[1].v6);
}
