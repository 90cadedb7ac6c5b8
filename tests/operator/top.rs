//! `xtr top`, in a real terminal.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Command;

use nix::fcntl::OFlag;
use xtr_lab::{Signal, wait_for};

use super::{outcome, success};
use crate::support::{Fabric, Family, PATIENCE, Pair, XTR, eventually, squeezed};

/// A tmux server of the test's own.
struct Terminal {
    socket: PathBuf,
}

impl Terminal {
    fn tmux(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(&self.socket);
        command
    }

    #[track_caller]
    fn send(&self, line: &str) -> String {
        success(self.tmux().args(line.split(' ')))
    }

    #[track_caller]
    fn wait_for(&self, what: &str, holds: impl Fn(&str) -> bool) {
        eventually(what, || holds(&squeezed(&self.send("capture-pane -p").replace('│', " "))));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", outcome(self.tmux().args(["capture-pane", "-p"])).1);
        }
        outcome(self.tmux().arg("kill-server"));
    }
}

fn number_after(screen: &str, words: &str) -> Option<f64> {
    screen.split_once(words)?.1.split_whitespace().next()?.parse().ok()
}

#[test]
fn top_shows_rates_survives_the_node_and_gives_the_terminal_back() {
    let Pair { a, b, fabric } = &mut Pair::resolved(Family::V4, "vxlan-gbp");
    let (code, printed) = outcome(&mut a.edge.command("top"));
    assert!(code == 1 && printed.contains("needs a terminal"), "{printed}");

    let _pings = a.host.spawn(&format!("ping -q -c 3000 -i 0.02 {}", b.host.v4)).unwrap();
    let _expiring = a.host.spawn(&format!("ping -q -c 600 -i 0.1 -t 1 {}", b.host.v4)).unwrap();
    let terminal = Terminal { socket: fabric.lab.dir().join("tmux") };
    let (namespace, config) = (a.machine.name(), a.edge.config_path().display());
    let top = format!("ip netns exec {namespace} '{XTR}' top -i 0.3 -c '{config}'");
    let script = format!("{top}; echo exit $?; stty -a; read line");
    success(terminal.tmux().args([
        "new-session",
        "-d",
        "-x",
        "80",
        "-y",
        "24",
        "sh",
        "-c",
        &script,
    ]));

    for words in ["eth0 underlay up", "eth1 tenant up", "ttl-expired", "DECAP/s 0", "100 2 1"] {
        terminal.wait_for(&format!("a rate after {words:?}"), |screen| {
            number_after(screen, words).is_some_and(|rate| (1.0..200.0).contains(&rate))
        });
    }
    for words in ["agent in sync", "misses", "mean time to resolve", "198.18.0.2"] {
        terminal.wait_for(words, |screen| screen.contains(words));
    }
    terminal.send("send-keys Space");
    terminal.wait_for("the pause", |screen| screen.contains("PAUSED"));
    terminal.send("send-keys Space");
    terminal.send("resize-window -x 12 -y 3");
    terminal.wait_for("a tiny screen", |screen| screen.starts_with("xtr at"));
    terminal.send("resize-window -x 120 -y 40");
    a.edge.process().signal(Signal::SIGTERM).unwrap();
    terminal.wait_for("the node's end", |screen| screen.contains("forwarder does not answer"));
    terminal.send("send-keys q");
    terminal
        .wait_for("the shell", |screen| screen.contains("exit 0") && screen.contains(" icanon"));
}

#[test]
fn top_ends_with_its_terminal_even_if_no_signal_comes() {
    let fabric = Fabric::new(Family::V4);
    let edge = fabric.attach(1).start("");
    let terminal = Terminal { socket: fabric.lab.dir().join("tmux") };
    let device = terminal.send("new-session -d -P -F #{pane_tty} sleep 100");
    let mut options = OpenOptions::new();
    options.read(true).write(true).custom_flags(OFlag::O_NOCTTY.bits());
    let open = || options.open(device.trim()).unwrap();
    // In the node's namespace, where the lab's removal ends it whatever happens.
    let mut top = edge.command("top --interval 3600");
    let mut top = top.stdin(open()).stdout(open()).stderr(open()).spawn().unwrap();
    terminal.wait_for("the screen", |screen| screen.contains("xtr at"));
    drop(terminal);
    assert!(wait_for("top to end", PATIENCE, || Ok(top.try_wait()?)).unwrap().success());
}
