//! Each kernel with each driver.

use crate::scene::{Far, Kernel, Model, Plan, Wiring, assert_every_size};
use crate::support::Family;

/// The XDP mode, and whether it is zero-copy, at the usual MTUs.
fn best_mode(kernel: Kernel, model: Model) -> (&'static str, bool) {
    match (model, kernel) {
        (Model::E1000e, _) | (Model::Vmxnet3, Kernel::V6_1) => ("generic", false),
        (Model::Igb | Model::VirtioIommu, Kernel::Newest) => ("native", true),
        _ => ("native", false),
    }
}

fn carries_every_size(plan: Plan, workers: &str) {
    let scene = plan.boot();
    let login = scene.login();
    for poll in ["adaptive", "busy"] {
        let mut node = scene.start(&format!("[workers]\n{workers}\npoll = '{poll}'"));
        let (mode, zero_copy) = best_mode(plan.kernel, plan.model);
        for name in ["u0", "t0"] {
            node.assert_mode(name, mode, zero_copy);
        }
        scene.assert_traffic();
        assert_every_size(&scene.host, &scene.far, Family::V4, plan.host_mtu);
        assert_every_size(&scene.far, &scene.host, Family::V6, plan.host_mtu);
        node.assert_no_damaged_frames();
        if poll == "adaptive" {
            assert_eq!(node.findings(), [], "{}", node.attempt("doctor").stdout);
        }
        login.assert_alive();
        node.stop();
    }
    assert_eq!((scene.xdp_program("u0"), scene.xdp_program("t0")), (None, None));
    login.assert_alive();
    scene.guest.check_kernel().unwrap();
}

fn one_queue(kernel: Kernel, model: Model) {
    carries_every_size(Plan::new(kernel, model), "");
}

/// The drivers of e1000e and vmxnet3 choose their queues themselves.
fn two_workers(kernel: Kernel, model: Model) {
    let queues = if matches!(model, Model::E1000e | Model::Vmxnet3) { 1 } else { 2 };
    let plan = Plan { cpus: 2, queues, underlay: Family::V6, ..Plan::new(kernel, model) };
    carries_every_size(plan, "cpus = [0, 1]");
}

/// The host is in VLAN 10, and the NIC's offloads are at their defaults.
fn trunk(kernel: Kernel, model: Model) {
    let scene = Plan { ports: Wiring::Switched(1), ..Plan::new(kernel, model) }.boot();
    scene.switch("ip link add link st0 name st0.10 up type vlan id 10");
    scene.bridge("tenants", &["st", "st0.10"]);
    let before = scene.sh("ethtool -k u0; ethtool -k t0");
    let mut node = scene.start_with(&(scene.config("u0", "t0", "") + "vlan = 10\n"));
    scene.assert_traffic();
    node.assert_no_damaged_frames();
    node.stop();
    assert_eq!(scene.sh("ethtool -k u0; ethtool -k t0"), before);
}

/// Before Linux 6.6 the hosts stay at 1,500.
fn jumbo(kernel: Kernel, model: Model) {
    let host_mtu = if kernel == Kernel::V6_1 { 1500 } else { 8900 };
    let plan = Plan { uplink_mtu: 9000, host_mtu, far: Far::Bridged, ..Plan::new(kernel, model) };
    let scene = plan.boot();
    let node = scene.start("");
    scene.assert_traffic();
    assert_every_size(&scene.host, &scene.far, Family::V4, host_mtu);
    assert_every_size(&scene.far, &scene.host, Family::V4, host_mtu);
    node.assert_no_damaged_frames();
    crate::scene::assert_pings(&scene.neighbor, &scene.rloc, &[8972]);
}

macro_rules! matrix {
    ($($module:ident: $kernel:ident, $model:ident;)*) => {$(
        mod $module {
            matrix!(@cases $kernel, $model, one_queue two_workers trunk jumbo);
        }
    )*};
    (@cases $kernel:ident, $model:ident, $($case:ident)*) => {$(
        #[test]
        #[ignore = "scripts/test-guests runs it"]
        fn $case() {
            super::$case(super::Kernel::$kernel, super::Model::$model);
        }
    )*};
}

matrix! {
    linux_6_1_virtio: V6_1, Virtio;
    linux_6_1_igb: V6_1, Igb;
    linux_6_1_e1000e: V6_1, E1000e;
    linux_6_1_vmxnet3: V6_1, Vmxnet3;
    linux_6_12_virtio: V6_12, Virtio;
    linux_6_12_igb: V6_12, Igb;
    linux_6_12_e1000e: V6_12, E1000e;
    linux_6_12_vmxnet3: V6_12, Vmxnet3;
    newest_virtio: Newest, VirtioIommu;
    newest_igb: Newest, Igb;
    newest_e1000e: Newest, E1000e;
    newest_vmxnet3: Newest, Vmxnet3;
}

/// Attaching a program makes virtio-net turn on queues that receive and cannot send.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn every_worker_sends_though_virtio_has_added_queues() {
    let plan = Plan {
        cpus: 2,
        queues: 4,
        queues_in_use: Some(1),
        ..Plan::new(Kernel::V6_12, Model::Virtio)
    };
    let scene = plan.boot();
    let node = scene.start("[workers]\ncpus = [0, 1]");
    assert!(node.port("u0")["queues"].as_u64() > Some(1));
    assert_every_size(&scene.host, &scene.far, Family::V4, 1500);
    assert_every_size(&scene.far, &scene.host, Family::V4, 1500);
    assert!(["/worker_rx/0", "/worker_rx/1"].iter().all(|it| node.number("counters", it) > 0));
}
