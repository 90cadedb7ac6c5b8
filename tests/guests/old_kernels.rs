//! Kernels that lack something.

use crate::scene::{Kernel, Model, Plan, assert_pings};

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_kernel_that_is_too_old_is_named() {
    let scene = Plan::new(Kernel::V5_10, Model::Virtio).boot();
    let node = scene.configure(&scene.config("u0", "t0", ""));
    let (run, doctor) = (node.attempt("run"), node.attempt("doctor"));
    for (status, told) in [(run.status, run.stderr), (doctor.status, doctor.stdout)] {
        assert!(
            status == 1 && told.contains("Linux 5.10.") && told.contains("needs 5.11"),
            "{told}"
        );
    }
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_jumbo_uplink_on_6_1_serves_hosts_at_1500_and_the_doctors_fix_works() {
    let scene = Plan { uplink_mtu: 9100, ..Plan::new(Kernel::V6_1, Model::Virtio) }.boot();
    let mut node = scene.start("");
    scene.assert_traffic();
    assert_pings(&scene.neighbor, &scene.rloc, &[9072]);
    assert_eq!(node.port("u0")["usable_mtu"], 2282);
    assert!(node.log().contains("of which xtr uses 2282"), "{}", node.log());

    node.follow_advice(&["driver"]);
    node.stop();
    node.launch("run");
    node.assert_mode("u0", "native", false);
    scene.wait_for_traffic();
    assert_eq!(node.findings(), []);
}
