//! What each process may do, and who may reach it.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use nix::unistd::User;

use super::{AGENT, FORWARDER, kill_and_await, process_status};
use crate::support::config::{KEY, routed_site};
use crate::support::{Edge, Fabric, Family, Shell, Site, eventually};

/// DAC_READ_SEARCH, NET_ADMIN, NET_RAW, IPC_LOCK, PERFMON and BPF.
const CONTROL_THREADS_CAPABILITIES: u64 = 1 << 2 | 1 << 12 | 1 << 13 | 1 << 14 | 1 << 38 | 1 << 39;
const CHOWN: u64 = 1;

fn capabilities(thread: &str, set: &str) -> u64 {
    u64::from_str_radix(&process_status(thread, set), 16).unwrap()
}

#[track_caller]
fn assert_forwarder_has_only(edge: &Edge, expected: u64) {
    let mut workers = 0;
    for thread in fs::read_dir(format!("/proc/{}/task", edge.pids()[FORWARDER])).unwrap() {
        let thread = thread.unwrap().path().display().to_string();
        let is_worker = process_status(&thread, "Name").starts_with("worker");
        workers += usize::from(is_worker);
        let allowed = if is_worker { 0 } else { expected };
        assert_eq!(capabilities(&thread, "CapPrm") & !allowed, 0, "{thread}");
        assert_eq!(process_status(&thread, "NoNewPrivs"), "1");
    }
    assert_eq!(workers, 1);
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[track_caller]
fn assert_closed_to_others(run_dir: &Path) {
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode();
    assert_eq!(mode(run_dir) & 0o007, 0);
    // The xTR-ID is in each Map-Register, and so is no secret.
    for file in files_in(run_dir).into_iter().filter(|file| !file.ends_with("xtr-id")) {
        assert_eq!(mode(&file) & 0o077, 0, "{}", file.display());
    }
}

#[test]
fn the_forwarder_keeps_few_capabilities_and_its_workers_none() {
    let fabric = Fabric::new(Family::V4);
    let site = Site::start(&fabric, 1, 1, &routed_site("lisp", 1));
    assert_forwarder_has_only(&site.edge, CONTROL_THREADS_CAPABILITIES);
    assert_closed_to_others(site.edge.run_dir());
}

#[test]
fn an_unprivileged_agent_gets_new_keys_that_only_root_can_read_and_shows_none() {
    const WRONG_KEY: &str = "not-the-servers-key";
    let nobody = User::from_name("nobody").unwrap().unwrap();
    let fabric = Fabric::with_map_server(Family::V4);
    fs::set_permissions(fabric.lab.dir(), Permissions::from_mode(0o711)).unwrap();
    let key_file = fabric.lab.dir().join("site.key");
    fs::write(&key_file, WRONG_KEY).unwrap();
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let server =
        format!("[[mapping.server]]\naddress = '{}'\nkey-file = 'site.key'\n", fabric.rloc(100));
    let config = format!(
        "user = 'nobody'\nmetrics.listen = 9341\n{}",
        machine.config(&(server + &routed_site("lisp", 1)))
    );
    let mut edge = Edge::start(&machine, &config);
    for secret in [&key_file, edge.config_path()] {
        fs::set_permissions(secret, Permissions::from_mode(0o600)).unwrap();
    }
    host.greet_gateways();
    eventually("the host to be seen", || edge.row("database", 100, &host.v4).is_some());
    assert!(fabric.lig(100, &host.v4)["action"].is_string());

    fs::write(&key_file, KEY).unwrap();
    edge.xtr("reload").unwrap();
    edge.wait_until_registered(100, &host.v4);

    fs::write(&key_file, WRONG_KEY).unwrap();
    for process in [AGENT, FORWARDER] {
        kill_and_await(&edge, process);
    }
    edge.wait_until_registered(100, &host.v4);
    let agent = format!("/proc/{}", edge.pids()[AGENT]);
    assert_eq!(process_status(&agent, "Uid"), vec![nobody.uid.to_string(); 4].join("\t"));
    assert_eq!(process_status(&agent, "Gid"), vec![nobody.gid.to_string(); 4].join("\t"));
    assert_eq!((capabilities(&agent, "CapPrm"), &*process_status(&agent, "Groups")), (0, ""));
    eventually("the metrics server to run as that user too", || {
        let owners = machine.sh("ss --listening --tcp --extended");
        owners.contains(":9341") && owners.contains(&format!("uid:{}", nobody.uid))
    });
    assert_forwarder_has_only(&edge, CONTROL_THREADS_CAPABILITIES | CHOWN);
    assert_closed_to_others(edge.run_dir());

    // The user cannot change what root would start from.
    let as_nobody = format!("setpriv --reuid={} --regid={} --clear-groups", nobody.uid, nobody.gid);
    let copy = edge.run_dir().join("running").display().to_string();
    for command in [format!("mv {copy} {copy}.old"), format!("touch {copy}/xtr.toml")] {
        let printed = machine.attempt(&format!("{as_nobody} {command}"));
        assert!(printed.contains("not permitted") || printed.contains("denied"), "{printed}");
    }

    let mut printed = String::new();
    for view in
        "status counters map-cache database away neighbors locators servers ports policy".split(' ')
    {
        printed += &(edge.xtr(&format!("show {view}")).unwrap() + &edge.view(view).to_string());
    }
    edge.rewrite(&config.replace("key-file = 'site.key'", &format!("key = '{KEY}"))).unwrap();
    printed += &edge.xtr("reload").unwrap_err().to_string();
    printed +=
        super::ask(&edge, serde_json::json!({ "type": "reload" }))[0]["error"].as_str().unwrap();
    assert!(edge.process().stop().unwrap().success());
    printed += &edge.log();
    assert!(!printed.contains(KEY) && !printed.contains(WRONG_KEY), "{printed}");
    for file in files_in(edge.run_dir()) {
        assert!(!fs::read_to_string(&file).unwrap().contains(KEY), "{}", file.display());
    }
}
