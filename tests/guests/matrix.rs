//! Kernels and drivers.

use crate::scene::{Far, Kernel, Model, Plan, assert_every_size};
use crate::support::Family;

#[test]
fn hosts_talk_in_zero_copy_on_virtio() {
    let plan = Plan { far: Far::Routed, ..Plan::new(Kernel::Newest, Model::VirtioIommu) };
    let scene = plan.boot();
    let login = scene.login();
    let mut node = scene.start("");
    assert_eq!(node.port("u0")["zero_copy"], true);
    assert!(scene.xdp_program("u0").is_some());
    scene.assert_traffic();
    assert_every_size(&scene.host, &scene.far, Family::V4, 1500);
    node.stop();
    assert_eq!(scene.xdp_program("u0"), None);
    login.assert_alive();
}
