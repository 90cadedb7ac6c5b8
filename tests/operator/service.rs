//! The processes as their systemd units run them: another user, few capabilities, a watchdog.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;
use xtr_lab::{Namespace, Process, Signal};

use super::{source, success};
use crate::support::config::{map_server, routed_site, static_to};
use crate::support::{Fabric, Family, PATIENCE, Pair, Shell, Site, XTR, eventually};

const NOBODY: u32 = 65_534;

/// A process, and the socket on which it reports.
struct Unit {
    process: Process,
    reports: UnixDatagram,
}

impl Unit {
    fn start(machine: &Namespace, folder: &Path, command: &str) -> Self {
        let unit = fs::read_to_string(source(&format!("packaging/systemd/xtr-{command}.service")));
        let unit = unit.unwrap();
        for line in [&format!("ExecStart=/usr/bin/xtr {command}"), "Type=notify", "WatchdogSec="] {
            assert!(unit.contains(line), "{command}: {line}");
        }
        let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities="));
        let granted = granted.into_iter().flat_map(str::split_whitespace);
        let set: String = granted.map(|name| name.to_lowercase().replace("cap_", ",+")).collect();

        let socket = folder.join(format!("{command}.notify"));
        let reports = UnixDatagram::bind(&socket).unwrap();
        chown(&socket, Some(NOBODY), None).unwrap();
        reports.set_nonblocking(true).unwrap();
        let mut start = machine.command("setpriv");
        start.args([format!("--reuid={NOBODY}"), format!("--regid={NOBODY}")]);
        start.args(
            ["inh-caps", "ambient-caps", "bounding-set"].map(|kind| format!("--{kind}=-all{set}")),
        );
        start
            .args(["--clear-groups", "--no-new-privs"])
            .arg(folder.join("xtr"))
            .args([command, "-c"]);
        start
            .arg(folder.join("xtr.toml"))
            .env("NOTIFY_SOCKET", socket)
            .env("WATCHDOG_USEC", "200000");
        Self { process: machine.spawn_command(command, &mut start).unwrap(), reports }
    }

    fn report(&self) -> Option<String> {
        let mut buffer = [0; 64];
        let length = self.reports.recv(&mut buffer).ok()?;
        Some(String::from_utf8_lossy(&buffer[..length]).trim().to_owned())
    }

    #[track_caller]
    fn expect(&mut self, expected: &str) {
        let next = xtr_lab::wait_for(expected, PATIENCE, || {
            self.process.check_running().map(|()| self.report())
        });
        assert_eq!(next.unwrap(), expected);
    }

    #[track_caller]
    fn expect_silence(&self) {
        eventually("a watchdog period of silence", || {
            while self.report().is_some() {}
            std::thread::sleep(Duration::from_millis(400));
            self.report().is_none()
        });
    }
}

/// A folder with the binary and its file. The checkout and the lab's may be closed to other users.
fn install(config: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("xtr.toml");
    fs::copy(XTR, folder.path().join("xtr")).unwrap();
    fs::write(&file, config).unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    chown(&folder, Some(NOBODY), None).unwrap();
    folder
}

#[test]
fn the_units_privileges_suffice_and_only_a_process_that_answers_feeds_the_watchdog() {
    let fabric = Fabric::new(Family::V4);
    let far = Site::start(&fabric, 2, 2, &Pair::fixed_config(&fabric, 2, ""));
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let site = routed_site("vxlan-gbp", 1) + &static_to(2, &far.machine.rloc);
    let folder = install(&format!("run-dir = 'run'\n{}", machine.config(&site)));
    let (folder, config) = (folder.path(), folder.path().join("xtr.toml"));

    let mut units = ["forward", "agent"].map(|command| {
        let mut unit = Unit::start(&machine, folder, command);
        for index in [3, 2].into_iter().filter(|_| command == "forward") {
            unit.expect(&format!("FDSTORE=1\nFDPOLL=0\nFDNAME=xdp-{index}-native"));
        }
        unit.expect("READY=1");
        success(machine.command(XTR).args(["show", "status", "-c"]).arg(&config));
        unit.expect("WATCHDOG=1");
        unit
    });
    host.assert_reaches(&far.host);
    success(machine.command(XTR).args(["reload", "-c"]).arg(&config));

    let (socket, hidden) = (folder.join("run/forwarder.sock"), folder.join("run/hidden"));
    fs::rename(&socket, &hidden).unwrap();
    units[0].expect_silence();
    fs::rename(hidden, socket).unwrap();
    units[0].expect("WATCHDOG=1");
    for unit in units.iter_mut().rev() {
        unit.process.signal(Signal::SIGTERM).unwrap();
        assert!(unit.process.wait(PATIENCE).unwrap().success());
    }
}

#[test]
fn a_map_server_feeds_the_watchdog_only_while_it_answers_lookups() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(100);
    let folder = install(&map_server(&machine.rloc));
    let mut unit = Unit::start(&machine, folder.path(), "map-server");
    unit.expect("READY=1");
    unit.expect("WATCHDOG=1");

    machine.sh("nft add table inet deaf
                nft add chain inet deaf in { type filter hook input priority 0 ; }
                nft add rule inet deaf in udp dport 4342 drop");
    unit.expect_silence();
    machine.sh("nft delete table inet deaf");
    unit.expect("WATCHDOG=1");
    assert!(unit.process.stop().unwrap().success());
}
