//! VLAN devices, VRFs and the like, between xtr and the NIC.

use std::net::{Ipv4Addr, TcpListener};

use xtr_lab::Guest;

use crate::scene::{Far, Kernel, Model, Nic, Plan, Scene, Wiring, assert_every_size, eventually};
use crate::support::config::bridged_site;
use crate::support::packets::{gbp, ip_frame, note, tagged, udp};
use crate::support::{Fabric, Family, Shell, Tap, kernel_bridge};

/// One cable, `u0`, with the underlay in VLAN 10 and the host in VLAN 20.
fn one_armed(kernel: Kernel, model: Model, protocol: &str) -> Scene {
    let (uplinks, ports) = (Wiring::Switched(1), Wiring::Switched(0));
    let scene = Plan { uplinks, ports, far: Far::Routed, ..Plan::new(kernel, model) }.boot();
    for (id, mtu, lan) in [(10, 1600, "su"), (20, 1500, "st")] {
        let add = |nic| {
            format!(
                "ip link add link {nic} name {nic}.{id} mtu {mtu} up type vlan id {id} protocol {protocol}"
            )
        };
        scene.switch(&add("su0"));
        scene.bridge(&format!("lan{id}"), &[lan, &format!("su0.{id}")]);
        scene.sh(&add("u0"));
    }
    scene.address("u0.10");
    scene
}

fn vlan_devices_share_a_nic(kernel: Kernel, model: Model, protocol: &str, zero_copy: bool) {
    let scene = one_armed(kernel, model, protocol);
    let login = scene.login();
    let config = scene.config("u0.10", "u0.20", "");
    let node = scene.start_with(&config);
    for (name, vlan) in [("u0.10", 10), ("u0.20", 20)] {
        node.assert_mode(name, "native", zero_copy);
        let port = node.port(name);
        assert_eq!((&port["vlan"], &port["devices"][0]["name"]), (&vlan.into(), &"u0".into()));
    }
    scene.assert_traffic();
    node.xtr("clear counters");
    assert_every_size(&scene.host, &scene.far, Family::V4, 1500);
    let count = |name, way| node.port(name)[way].as_u64().unwrap();
    assert!(count("u0.20", "rx_packets") > 1400 && count("u0.10", "tx_packets") > 1400);
    assert!(count("u0.10", "rx_packets") < 100 && count("u0.20", "tx_packets") < 100);
    node.assert_no_damaged_frames();
    assert_eq!(node.findings(), [], "{}", node.attempt("doctor").stdout);

    let steady = scene.carrier_changes("u0");
    scene.sh("ip link set dev u0.20 down");
    eventually("the port to be down", || node.port("u0.20")["up"] == false);
    scene.sh("ip link set dev u0.20 up");
    scene.wait_for_traffic();
    node.rewrite(&config[..config.find("[[port]]").unwrap()]);
    node.xtr("reload");
    node.rewrite(&config);
    node.xtr("reload");
    scene.wait_for_traffic();
    assert_eq!(scene.carrier_changes("u0"), steady, "the NIC beneath is never reset");
    login.assert_alive();
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn vlan_devices_are_served_in_zero_copy_on_igb() {
    vlan_devices_share_a_nic(Kernel::Newest, Model::Igb, "802.1q", true);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn service_vlan_devices_are_served_on_virtio() {
    vlan_devices_share_a_nic(Kernel::V6_1, Model::Virtio, "802.1ad", false);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_vlan_device_in_generic_mode_carries_the_hosts_tcp() {
    let scene = one_armed(Kernel::V6_12, Model::Igb, "802.1q");
    let settings = scene.sh("ethtool -k u0");
    let mut node =
        scene.start_with(&scene.config("u0.10", "u0.20", "[workers]\nxdp-mode = 'generic'"));
    node.assert_mode("u0.20", "generic", false);
    scene.assert_traffic();
    assert_eq!(node.port("u0.20")["early_drops"]["too-long"], 0);
    node.stop();
    assert_eq!(scene.sh("ethtool -k u0"), settings);
}

/// A NIC that strips tags would make these look as if they were in the uplink's own VLAN.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn tunnel_packets_from_another_vlan_are_not_taken() {
    let scene = Plan::new(Kernel::V6_12, Model::Igb).boot();
    scene.sh("ip link add link u0 name u0.30 up type vlan id 30");
    let _node = scene.start("");
    let mac = scene.guest.link("u0").unwrap()["address"].as_str().unwrap().parse().unwrap();
    let (wire, mut host) = (Tap::open(&scene.peer, "eth0"), scene.host.tap());
    let tunnel = |text| {
        let payload = gbp(8010, 0, 0, &note(scene.host.mac, scene.far.mac, text));
        let [from, to] = [&scene.peer.rloc, &scene.rloc].map(|it| it.parse::<Ipv4Addr>().unwrap());
        let mut packet = Vec::new();
        let headers =
            etherparse::PacketBuilder::ipv4(from.octets(), to.octets(), 64).udp(50000, 4789);
        headers.write(&mut packet, &payload).unwrap();
        ip_frame(mac, scene.far.mac, &packet)
    };
    wire.send(&tagged(30, &tunnel("from VLAN 30")));
    wire.send(&tunnel("untagged"));
    host.next("untagged");
    assert_eq!(host.count("from VLAN 30"), 0);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn an_uplink_in_a_vrf_reaches_its_peers_and_its_map_server() {
    for underlay in Family::BOTH {
        let plan = Plan { far: Far::Routed, underlay, ..Plan::new(Kernel::V6_12, Model::Virtio) };
        let scene = plan.boot();
        scene.sh("ip address flush dev u0 scope global
                  ip link add fabric up type vrf table 7
                  ip link set dev u0 master fabric");
        scene.address("u0");
        let node = scene.start("");
        scene.assert_traffic();
        assert!(!node.log().contains("cannot bind"), "{}", node.log());
        assert_eq!(node.findings(), [], "{}", node.attempt("doctor").stdout);
        let server = scene.fabric.rloc(100);
        assert!(
            node.xtr(&format!("lig {} --iid 100 --resolver {server}", scene.far.v4))
                .contains(&scene.peer.rloc)
        );

        // The neighbor's kernel fragments this, and only a socket in the VRF gets it.
        scene.neighbor.sh("ip link set dev eth0 mtu 1280");
        let (text, mut host) = ("in fragments ".repeat(100), scene.host.tap());
        let packet = udp(&scene.far.v4, &scene.host.v4, 9, &text);
        let tunnel = gbp(100, 0, 0, &ip_frame(scene.host.mac, scene.far.mac, &packet));
        scene.neighbor.udp(&scene.neighbor.rloc, 0).send_to(&tunnel, (&*scene.rloc, 4789)).unwrap();
        host.next(&text);
    }
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn an_uplink_is_followed_into_a_vrf() {
    let scene = Plan { far: Far::Routed, ..Plan::new(Kernel::V6_12, Model::Virtio) }.boot();
    let node = scene.start("");
    scene.sh("ip link add fabric up type vrf table 7; ip link set dev u0 master fabric");
    node.xtr("clear map-cache");
    scene.wait_for_traffic();
}

/// Here the guest is the tenant, and xtr has its tap.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn segments_that_a_virtual_machine_leaves_whole_are_named_with_the_cure() {
    let fabric = Fabric::new(Family::V4);
    let (machine, nic) = (fabric.attach(1), Nic::new(Model::Virtio, "eth0").offloads(true));
    let guest = Guest::builder(Kernel::V6_12).nic(nic, &machine, "eth1").boot(&fabric.lab).unwrap();
    let (peer, far) = kernel_bridge(&fabric, &format!("remote {}", machine.rloc));
    let edge = machine.start(&bridged_site(&[&peer.rloc], ""));
    guest.run("ip address add 10.1.0.10/24 dev eth0").unwrap();
    let listener = far.enter(|| Ok(TcpListener::bind((&*far.v4, 9))?)).unwrap();
    let upload = || {
        let sender = guest.spawn(&format!("nc {} 9 -e head -c 2000000 /dev/zero", far.v4)).unwrap();
        (sender, listener.accept().unwrap().0)
    };
    let too_long = || edge.number("counters", "/early_drops/too-long");

    let first = upload();
    eventually("segments to be lost", || too_long() > 0);
    first.0.stop().unwrap();
    drop(first);
    assert!(edge.xtr("doctor").unwrap().contains("`ethtool -K NAME tso off`"));
    guest.run("ethtool -K eth0 tso off").unwrap();
    let (before, (_sender, mut stream)) = (too_long(), upload());
    assert_eq!(std::io::copy(&mut stream, &mut std::io::sink()).unwrap(), 2_000_000);
    assert_eq!(too_long(), before);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_full_neighbor_table_is_named() {
    let scene = Plan::new(Kernel::V6_12, Model::Virtio).boot();
    scene.sh(
        "for limit in 1 2 3; do echo 4 >/proc/sys/net/ipv4/neigh/default/gc_thresh$limit; done",
    );
    let peers: Vec<_> = (20..40).map(|number| scene.fabric.rloc(number)).collect();
    let site = bridged_site(&Vec::from_iter(peers.iter().map(String::as_str)), "");
    let mut node = scene
        .configure(&format!("[underlay]\ninterfaces = ['u0']\n{}", site.replace("eth1", "t0")));
    node.launch("run");
    node.process().wait_for_log("gc_thresh3", Guest::PATIENCE).unwrap();
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_guest_has_wireguard() {
    let scene = Plan::new(Kernel::Newest, Model::Virtio).boot();
    scene.sh("ip link add wg0 type wireguard");
    let refusal = scene.configure(&scene.config("u0", "wg0", "")).attempt("run");
    assert!(refusal.stderr.contains("interface wg0: it is not Ethernet"), "{}", refusal.stderr);
}

/// The kernel attaches no program beneath a device that has one.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_port_on_top_of_the_uplink_starts_and_restarts() {
    let scene = Plan::new(Kernel::V6_12, Model::E1000e).boot();
    scene.sh("ip link add link u0 name m0 up type macvlan");
    let mut node = scene.configure(&scene.config("u0", "m0", ""));
    node.launch("run");
    let pid = node.forwarder_pid();
    scene.sh(&format!("kill -KILL {pid}"));
    eventually("a new forwarder", || node.is_forwarding() && node.forwarder_pid() != pid);
    for name in ["u0", "m0"] {
        node.assert_mode(name, "generic", false);
    }
}
