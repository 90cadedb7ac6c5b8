//! The processes as their systemd units run them: another user, few capabilities, a watchdog.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use xtr_lab::{Namespace, Process, Signal};

use super::{source, success};
use crate::support::config::{routed_site, static_to};
use crate::support::{Fabric, Family, PATIENCE, Pair, Site, XTR, eventually};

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
        assert!(unit.contains(&format!("ExecStart=/usr/bin/xtr {command}\n")));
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
}

#[test]
fn the_units_privileges_suffice_and_only_a_process_that_answers_feeds_the_watchdog() {
    let fabric = Fabric::new(Family::V4);
    let far = Site::start(&fabric, 2, 2, &Pair::fixed_config(&fabric, 2, ""));
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    // The checkout and the lab's folder may be closed to other users.
    let folder = tempfile::tempdir().unwrap();
    let (folder, config) = (folder.path(), folder.path().join("xtr.toml"));
    fs::copy(XTR, folder.join("xtr")).unwrap();
    let site = routed_site("vxlan-gbp", 1) + &static_to(2, &far.machine.rloc);
    fs::write(&config, format!("run-dir = 'run'\n{}", machine.config(&site))).unwrap();
    fs::set_permissions(&config, fs::Permissions::from_mode(0o644)).unwrap();
    chown(folder, Some(NOBODY), None).unwrap();

    let mut units = ["forward", "agent"].map(|command| {
        let mut unit = Unit::start(&machine, folder, command);
        unit.expect("READY=1");
        success(machine.command(XTR).args(["show", "status", "-c"]).arg(&config));
        unit.expect("WATCHDOG=1");
        unit
    });
    host.assert_reaches(&far.host);
    success(machine.command(XTR).args(["reload", "-c"]).arg(&config));

    let (socket, hidden) = (folder.join("run/forwarder.sock"), folder.join("run/hidden"));
    fs::rename(&socket, &hidden).unwrap();
    eventually("a watchdog period of silence", || {
        while units[0].report().is_some() {}
        std::thread::sleep(Duration::from_millis(400));
        units[0].report().is_none()
    });
    fs::rename(hidden, socket).unwrap();
    units[0].expect("WATCHDOG=1");
    for unit in units.iter_mut().rev() {
        unit.process.signal(Signal::SIGTERM).unwrap();
        assert!(unit.process.wait(PATIENCE).unwrap().success());
    }
}
