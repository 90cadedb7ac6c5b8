//! The Debian package, installed into a scratch root.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;

use xtr_lab::Lab;

use super::{outcome, source, success};
use crate::support::XTR;

/// The maintainer scripts run on this machine, and keep to `DPKG_ROOT`.
fn dpkg(root: &Path) -> Command {
    let mut command = Command::new("dpkg");
    command.arg("--root").arg(root).arg("--log").arg(root.join("dpkg.log"));
    command.args(["--force-script-chrootless", "--force-depends"]);
    command
}

fn install(root: &Path) {
    let mut build = Command::new(source("scripts/package"));
    let package = success(build.args(["--binary", XTR, "--out"]).arg(root));
    let package = package.lines().find(|line| line.ends_with(".deb")).unwrap();
    let needs = success(Command::new("dpkg-deb").args(["--field", package, "Depends"]));
    assert!(needs.contains("libc6") && !needs.contains("clang"), "{needs}");
    for folder in ["etc", "var/lib/dpkg"] {
        fs::create_dir_all(root.join(folder)).unwrap();
    }
    for file in ["etc/passwd", "etc/group", "var/lib/dpkg/status"] {
        fs::write(root.join(file), "").unwrap();
    }
    success(dpkg(root).args(["--install", package]));
}

fn verify_units(root: &Path) {
    let units = fs::read_dir(root.join("lib/systemd/system")).unwrap().flatten();
    let units = units.map(|unit| unit.file_name().into_string().unwrap());
    let units: Vec<_> = units.filter(|name| name.ends_with(".service")).collect();
    assert_eq!(units.len(), 5);
    for target in ["sysinit", "network-online"] {
        fs::write(root.join(format!("lib/systemd/system/{target}.target")), "[Unit]").unwrap();
    }
    fs::copy("/bin/true", root.join("usr/bin/kill")).unwrap();
    let analyze = |verb| {
        let mut command = Command::new("systemd-analyze");
        command.arg(verb).arg("--root").arg(root).current_dir(root);
        command
    };
    assert_eq!(success(analyze("verify").arg("--man=no").args(&units)), "");
    // An unhardened service scores 96.
    success(analyze("security").args(["--offline=yes", "--threshold=30"]).args(&units));
}

#[test]
fn the_package_installs_whole_and_its_demo_runs_without_the_checkout() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    install(root);
    let xtr = || Command::new(root.join("usr/bin/xtr"));

    let config = root.join("etc/xtr/xtr.toml");
    let file = fs::metadata(&config).unwrap();
    let groups = fs::read_to_string(root.join("etc/group")).unwrap();
    assert!(file.mode() & 0o777 == 0o640 && groups.contains(&format!(":{}:", file.gid())));
    success(xtr().args(["check", "-c"]).arg(&config));
    fs::write(&config, fs::read_to_string(&config).unwrap().replace("\n#- ", "\n")).unwrap();
    assert!(success(xtr().args(["check", "-c"]).arg(&config)).contains("1 policy rule"));

    let page = success(Command::new("zcat").arg(root.join("usr/share/man/man1/xtr-doctor.1.gz")));
    assert!(page.contains(".TH xtr-doctor 1") && page.contains("sudo xtr doctor"), "{page}");
    let complete = "source usr/share/bash-completion/completions/xtr
                    COMP_WORDS=(xtr show loc) COMP_CWORD=2; _xtr xtr loc show; echo $COMPREPLY";
    assert_eq!(
        success(Command::new("bash").args(["-c", complete]).current_dir(root)),
        "locators\n"
    );
    verify_units(root);

    // Only what the package depends on is on the path.
    let tools = root.join("tools");
    fs::create_dir(&tools).unwrap();
    for tool in ["ip", "ping", "env"] {
        let path = success(Command::new("sh").args(["-c", &format!("command -v {tool}")]));
        symlink(path.trim(), tools.join(tool)).unwrap();
    }
    let name = format!("xtr-demo-{}-package", std::process::id());
    let mut demo = xtr();
    demo.args(["demo", "--name", &name]).current_dir(root).env_clear().env("PATH", tools);
    let (code, story) = outcome(&mut demo);
    assert!(code == 0 && story.contains("arrived intact") && !Lab::exists(&name), "{story}");

    success(dpkg(root).args(["--purge", "xtr"]));
    assert!(!root.join("usr/bin/xtr").exists() && !config.exists());
}
