//! Zero-copy on real drivers: whole frames, the key, and what is lost.

use xtr_model::MacAddr;

use crate::scene::{Far, Kernel, Model, Plan, Scene, assert_every_size, assert_pings, eventually};
use crate::support::packets::ethernet;
use crate::support::{Family, Shell};

fn hosts_talk(model: Model, far: Far, underlay: Family) {
    let scene = Plan { far, underlay, ..Plan::new(Kernel::Newest, model) }.boot();
    let login = scene.login();
    let mut node = scene.start("[workers]\nzero-copy = true");
    for name in ["u0", "t0"] {
        node.assert_mode(name, "native", true);
    }
    scene.assert_traffic();
    assert_every_size(&scene.host, &scene.far, Family::V4, 1500);
    assert_every_size(&scene.far, &scene.host, Family::V6, 1500);
    let cache = node.xtr("show map-cache");
    assert!(cache.contains(&scene.peer.rloc), "{cache}");
    node.assert_no_damaged_frames();
    assert_eq!(node.findings(), [], "{}", node.attempt("doctor").stdout);
    login.assert_alive();
    node.stop();
    assert_eq!(scene.xdp_program("u0"), None);
    login.assert_alive();
}

#[test]
fn routed_hosts_talk_on_igb() {
    hosts_talk(Model::Igb, Far::Routed, Family::V4);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn bridged_hosts_talk_on_igb() {
    hosts_talk(Model::Igb, Far::Bridged, Family::V6);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn routed_hosts_talk_on_virtio() {
    hosts_talk(Model::VirtioIommu, Far::Routed, Family::V6);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn bridged_hosts_talk_on_virtio() {
    hosts_talk(Model::VirtioIommu, Far::Bridged, Family::V4);
}

/// A frame that has, wherever a NIC might cut it, the headers of another.
fn nested(scene: &Scene, len: usize) -> Vec<u8> {
    let inner = ethernet(MacAddr::BROADCAST, scene.host.mac, 0x88b5, b"a piece");
    let mut frame = vec![0; len];
    for piece in frame.chunks_mut(1024) {
        piece.iter_mut().zip(&inner).for_each(|(to, from)| *to = *from);
    }
    frame
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn no_piece_of_an_oversized_frame_is_taken_for_a_frame() {
    let scene = Plan { host_mtu: 1540, ..Plan::new(Kernel::Newest, Model::Igb) }.boot();
    scene.host.sh("ip link set dev eth0 mtu 9000");
    for zero_copy in [true, false] {
        let mut node = scene.start(&format!("[workers]\nzero-copy = {zero_copy}"));
        node.assert_mode("t0", "native", zero_copy);
        let (near, mut far) = (scene.host.tap(), scene.far.tap());
        let lengths = [1600, 2100, 3200, 4200, 7000];
        lengths.iter().for_each(|&len| near.send(&nested(&scene, len)));
        near.send(&ethernet(MacAddr::BROADCAST, scene.host.mac, 0x88b5, b"the last"));
        far.next("the last");
        assert_eq!(far.count("a piece"), 0);
        assert_eq!(node.port("t0")["early_drops"]["too-long"], lengths.len());
        node.assert_no_damaged_frames();
        node.stop();
    }
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn igb_copies_above_the_mtu_that_zero_copy_carries_and_says_why() {
    let plan = Plan { uplink_mtu: 2000, host_mtu: 1950, ..Plan::new(Kernel::Newest, Model::Igb) };
    let scene = plan.boot();
    let mut node = scene.start("");
    node.assert_mode("u0", "native", true);
    scene.assert_traffic();
    assert_pings(&scene.neighbor, &scene.rloc, &[1972]);
    node.stop();

    for (mtu, mode, why) in [
        (2001, "native", "igb carries whole frames in zero-copy up to MTU 2000"),
        (3200, "generic", "igb has native XDP up to MTU 3046"),
    ] {
        scene.sh(&format!("ip link set dev u0 mtu {mtu}"));
        let mut node = scene.start("");
        node.assert_mode("u0", mode, false);
        scene.assert_traffic();
        for told in [node.log(), node.xtr("show status"), node.attempt("doctor").stdout] {
            assert!(told.contains(why), "{told}");
        }
        node.stop();
    }

    scene.guest.wait_until_up("t0").unwrap();
    let changes = scene.carrier_changes("t0");
    let refusal =
        scene.configure(&scene.config("u0", "t0", "[workers]\nzero-copy = true")).attempt("run");
    assert!(refusal.status == 1 && refusal.stderr.contains("up to MTU 2000"), "{}", refusal.stderr);
    assert_eq!(scene.carrier_changes("t0"), changes);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_frame_for_a_port_without_a_carrier_is_named_and_its_bytes_are_not_sent() {
    let scene = Plan::new(Kernel::Newest, Model::Igb).boot();
    let node = scene.start("");
    scene.guest.unplug("t0").unwrap();
    eventually("t0 to be down", || node.port("t0")["up"] == false);
    let (sent, far) = (node.port("t0")["tx_bytes"].clone(), scene.far.tap());
    let before = node.drops("no-carrier");
    for _ in 0..20 {
        far.send(&ethernet(MacAddr::BROADCAST, scene.far.mac, 0x88b5, &[0; 100]));
    }
    eventually("the drops", || node.drops("no-carrier") >= before + 20);
    assert_eq!((node.drops("tx-full"), &node.port("t0")["tx_bytes"]), (0, &sent));
    scene.guest.plug("t0").unwrap();
    scene.wait_for_traffic();
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn an_empty_fill_ring_shows_and_closed_sockets_give_their_buffers_back() {
    let scene = Plan::new(Kernel::Newest, Model::Igb).boot();
    let node = scene.start("[workers]\nring-size = 256");
    let (pid, near) = (node.forwarder_pid(), scene.host.tap());
    scene.sh(&format!("kill -STOP {pid}"));
    for _ in 0..900 {
        near.send(&ethernet(MacAddr::BROADCAST, scene.host.mac, 0x88b5, &[0; 100]));
    }
    scene.sh(&format!("kill -CONT {pid}"));
    eventually("the empty ring to show", || node.port("t0")["fill_ring_empty"].as_u64() > Some(0));
    scene.wait_for_traffic();

    let config = scene.config("u0", "t0", "[workers]\nring-size = 256");
    node.rewrite(&config[..config.find("[[port]]").unwrap()]);
    node.xtr("reload");
    eventually("every buffer to be accounted for", || {
        let buffers = &node.view("counters")["buffers"];
        let places = ["free", "receiving", "sending"].map(|place| buffers[place].as_u64().unwrap());
        buffers["total"] == places.iter().sum::<u64>()
    });
    assert_eq!((scene.xdp_program("t0"), node.forwarder_pid()), (None, pid));
    node.rewrite(&config);
    node.xtr("reload");
    scene.wait_for_traffic();
    node.assert_mode("t0", "native", true);
}

/// igb refuses a larger MTU for as long as it has a program.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn the_doctors_advice_on_the_mtu_works_on_igb() {
    let scene = Plan::new(Kernel::Newest, Model::Igb).boot();
    scene.sh("ip link set dev u0 mtu 1500");
    let mut node = scene.start("");
    node.follow_advice(&["mtu"]);
    assert_eq!(node.process().wait(crate::scene::PATIENCE).unwrap(), 0);
    node.launch("run");
    scene.wait_for_traffic();
    scene.assert_traffic();
    assert_eq!(node.findings(), []);
}
