//! FRR's zebra and bgpd in a namespace.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;
use xtr_lab::{Namespace, Process};

use super::{Shell, eventually};

pub struct Frr {
    _daemons: [Process; 2],
    _folder: TempDir,
}

impl Frr {
    pub fn start(namespace: &Namespace, config: &str) -> Self {
        // The daemons become the user `frr`.
        let folder = TempDir::new().unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        let path = folder.path().display();
        let daemons = ["zebra", "bgpd"].map(|daemon| {
            let options = format!(
                "-f /dev/null -P 0 -i {path}/{daemon}.pid -z {path}/zserv --vty_socket {path}"
            );
            let process =
                namespace.spawn(&format!("/usr/lib/frr/{daemon} {options} --log stdout")).unwrap();
            eventually(daemon, || folder.path().join(format!("{daemon}.vty")).exists());
            process
        });
        fs::write(folder.path().join("frr.conf"), config).unwrap();
        namespace.sh(&format!("vtysh --vty_socket {path} -f {path}/frr.conf"));
        Self { _daemons: daemons, _folder: folder }
    }
}
