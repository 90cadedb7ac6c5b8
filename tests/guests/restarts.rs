//! The operator is never locked out.

use std::fs;
use std::time::Instant;

use crate::scene::{GuestNode, Kernel, Model, PATIENCE, Plan, Scene, Signal, eventually};

const SETTINGS: &str = "ethtool -k u0; ethtool -k t0";

fn carriers(scene: &Scene) -> [u64; 2] {
    ["u0", "t0"].map(|name| scene.carrier_changes(name))
}

/// Waits until another forwarder than `old` carries traffic.
fn wait_for_successor(scene: &Scene, node: &GuestNode, old: u64) {
    eventually("the old forwarder to go", || {
        scene.guest.run(&format!("[ -e /proc/{old} ]")).is_err()
    });
    eventually("a new forwarder", || node.is_forwarding());
    scene.wait_for_traffic();
}

fn assert_nothing_is_left(scene: &Scene, settings: &str) {
    assert_eq!((scene.xdp_program("u0"), scene.xdp_program("t0")), (None, None));
    assert_eq!(scene.sh(SETTINGS), settings);
}

fn a_restart_keeps_the_carrier(kernel: Kernel, model: Model) {
    let scene = Plan::new(kernel, model).boot();
    let (login, settings) = (scene.login(), scene.sh(SETTINGS));

    let untouched = carriers(&scene);
    let mistake = scene.config("u0", "t0", "") + "[[port]]\ninterface = 't9'\nsegment = 'lan1'\n";
    let refusal = scene.configure(&mistake).attempt("run");
    assert!(
        refusal.status == 1 && refusal.stderr.contains("t9: it does not exist"),
        "{}",
        refusal.stderr
    );
    assert_eq!(carriers(&scene), untouched, "a mistake resets no NIC");

    let mut node = scene.start("");
    assert!(!node.log().contains("no carrier"), "{}", node.log());
    let (steady, pid) = (carriers(&scene), node.forwarder_pid());
    let (_, since) = (login.take_longest_stall(), Instant::now());
    scene.sh(&format!("kill -KILL {pid}"));
    wait_for_successor(&scene, &node, pid);
    let back = since.elapsed();
    println!(
        "traffic is back after {back:.1?}; the login stalled for {:.1?}",
        login.take_longest_stall()
    );
    scene.assert_traffic();
    assert_eq!(carriers(&scene), steady);

    node.stop();
    assert_nothing_is_left(&scene, &settings);
    login.assert_alive();

    node.launch("run");
    node.process().signal(Signal::SIGKILL).unwrap();
    eventually("the orphan to tidy up", || scene.sh(SETTINGS) == settings);
    eventually("its programs to go", || {
        scene.xdp_program("u0").or(scene.xdp_program("t0")).is_none()
    });
}

#[test]
fn igb_in_zero_copy_keeps_its_carrier_over_a_restart() {
    a_restart_keeps_the_carrier(Kernel::Newest, Model::Igb);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn igb_in_copy_mode_keeps_its_carrier_over_a_restart() {
    a_restart_keeps_the_carrier(Kernel::V6_1, Model::Igb);
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn e1000e_keeps_its_carrier_over_a_restart() {
    a_restart_keeps_the_carrier(Kernel::V6_12, Model::E1000e);
}

/// Stops one thread, and lets the rest of its process run.
const FREEZE_WORKER: &str = r#"
    grep -q cgroup2 /proc/mounts || mount -t cgroup2 none /sys/fs/cgroup
    cd /sys/fs/cgroup
    mkdir -p node/worker
    echo threaded >node/worker/cgroup.type
    echo $pid >node/cgroup.procs
    thread=$(dirname "$(grep -l worker-0 /proc/$pid/task/*/comm)")
    basename "$thread" >node/worker/cgroup.threads
    echo 1 >node/worker/cgroup.freeze"#;

#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_stall_in_zero_copy_ends_with_a_new_forwarder() {
    let scene = Plan::new(Kernel::Newest, Model::Igb).boot();
    let login = scene.login();
    let node = scene.start("");
    let steady = carriers(&scene);
    for (stall, told) in [
        (FREEZE_WORKER, "worker 0 has stalled in zero-copy"),
        ("kill -STOP $pid", "the forwarder has stalled in zero-copy"),
    ] {
        let (pid, since) = (node.forwarder_pid(), Instant::now());
        scene.sh(&format!("pid={pid}\n{stall}"));
        node.process().wait_for_log(told, PATIENCE).unwrap();
        println!("{told}: noticed after {:.1?}", since.elapsed());
        wait_for_successor(&scene, &node, pid);
        println!("traffic is back after {:.1?}", since.elapsed());
        login.assert_alive();
    }
    assert_eq!(carriers(&scene), steady);
}

/// With the forwarder's unit as the package has it.
fn with_systemd(kernel: Kernel) -> Scene {
    let read =
        |file| fs::read(format!("{}/../packaging/systemd/{file}", env!("CARGO_MANIFEST_DIR")));
    let unit = "/usr/lib/systemd/system/xtr-forward.service";
    let scene = Plan::new(kernel, Model::Igb).boot_with(|guest, _| {
        (guest.systemd().file(unit, read("xtr-forward.service").unwrap()))
            .file(&format!("{unit}.d/hardening.conf"), read("hardening.conf").unwrap())
    });
    scene.sh("echo xtr:x:900:900::/:/bin/false >>/etc/passwd; echo xtr:x:900: >>/etc/group
              mkdir -p /var/tmp");
    scene
}

/// That this igb has no zero-copy shows only after it has been attached.
#[test]
#[ignore = "scripts/test-guests runs it"]
fn a_start_that_keeps_failing_resets_a_port_once_and_the_uplink_never() {
    let scene = with_systemd(Kernel::V6_12);
    let [uplink, port] = carriers(&scene);
    let _node = scene.configure(&scene.config("u0", "t0", "[workers]\nzero-copy = true"));
    scene.sh("systemctl start --no-block xtr-forward");
    eventually("many failed starts", || {
        scene.sh("journalctl").matches("igb has zero-copy from Linux 6.14").count() > 5
    });
    scene.guest.wait_until_up("t0").unwrap();
    assert_eq!(carriers(&scene), [uplink, port + 2]);
    scene.sh("systemctl stop xtr-forward");
    eventually("the program to go", || scene.xdp_program("t0").is_none());
}

#[test]
#[ignore = "scripts/test-guests runs it"]
fn systemd_keeps_the_links_over_restarts_and_failed_starts() {
    let scene = with_systemd(Kernel::Newest);
    let (login, settings) = (scene.login(), scene.sh(SETTINGS));
    let config = scene.config("u0", "t0", "");
    let node = scene.configure(&config);
    scene.sh("systemctl start xtr-forward || { journalctl -n 50 >&2; false; }");
    scene.wait_for_traffic();
    node.assert_mode("u0", "native", true);
    let steady = carriers(&scene);

    for upset in ["systemctl restart xtr-forward", "kill -KILL $pid", "kill -STOP $pid"] {
        let pid = node.forwarder_pid();
        scene.sh(&format!("pid={pid}\n{upset}"));
        wait_for_successor(&scene, &node, pid);
        assert_eq!(carriers(&scene), steady, "{upset}");
    }

    let pid = node.forwarder_pid();
    node.rewrite(&config.replace("t0", "t9"));
    scene.sh(&format!("kill -KILL {pid}"));
    eventually("several failed starts", || {
        scene.sh("journalctl").matches("t9: it does not").count() > 2
    });
    login.assert_alive();
    node.rewrite(&config);
    wait_for_successor(&scene, &node, pid);
    assert_eq!(carriers(&scene), steady);

    scene.sh("systemctl stop xtr-forward");
    assert_nothing_is_left(&scene, &settings);
    login.assert_alive();
}
