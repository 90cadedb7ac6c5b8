//! xtr in a guest, and questions about its state.

use std::sync::Arc;

use serde_json::Value;
use xtr_lab::{Guest, GuestProcess, Output};

use super::PATIENCE;

/// A node with its file and its run directory at their defaults.
pub struct GuestNode {
    process: Option<GuestProcess>,
    guest: Arc<Guest>,
}

impl GuestNode {
    #[track_caller]
    pub fn configure(guest: Arc<Guest>, config: &str) -> Self {
        guest.run("mkdir -p /etc/xtr").unwrap();
        let node = Self { process: None, guest };
        node.rewrite(config);
        node
    }

    /// Replaces the node's file, and tells the node nothing.
    #[track_caller]
    pub fn rewrite(&self, config: &str) {
        self.guest.write("/etc/xtr/xtr.toml", config).unwrap();
    }

    /// Starts `run` or `forward` as the node's process, and returns once the node forwards.
    #[track_caller]
    pub fn launch(&mut self, subcommand: &str) {
        let process = self.spawn(subcommand);
        process.wait_until("the node to forward", PATIENCE, |_| self.is_forwarding()).unwrap();
        self.process = Some(process);
    }

    /// Starts `xtr ARGUMENTS`, and hands the process over at once.
    #[track_caller]
    pub fn spawn(&self, arguments: &str) -> GuestProcess {
        self.guest.spawn(&command(arguments)).unwrap()
    }

    /// Stops the node's process, which must end well.
    #[track_caller]
    pub fn stop(&mut self) {
        assert_eq!(self.process().stop().unwrap(), 0);
        self.process = None;
    }

    #[track_caller]
    pub fn process(&self) -> &GuestProcess {
        self.process.as_ref().expect("the node has not been launched")
    }

    #[track_caller]
    pub fn log(&self) -> String {
        self.process().log()
    }

    /// Runs `xtr ARGUMENTS`, which must succeed, and returns its standard output.
    #[track_caller]
    pub fn xtr(&self, arguments: &str) -> String {
        self.guest.run(&command(arguments)).unwrap()
    }

    /// Runs `xtr ARGUMENTS`, whatever its exit status.
    #[track_caller]
    pub fn attempt(&self, arguments: &str) -> Output {
        self.guest.output(&command(arguments), PATIENCE).unwrap()
    }

    #[track_caller]
    pub fn is_forwarding(&self) -> bool {
        self.attempt("show status").status == 0
    }

    /// What `xtr show VIEW --json` prints.
    #[track_caller]
    pub fn view(&self, view: &str) -> Value {
        serde_json::from_str(&self.xtr(&format!("show {view} --json"))).unwrap()
    }

    #[track_caller]
    pub fn rows(&self, view: &str) -> Vec<Value> {
        serde_json::from_value(self.view(view)).unwrap()
    }

    /// An interface's row of `show ports`.
    #[track_caller]
    pub fn port(&self, interface: &str) -> Value {
        let row = self.rows("ports").into_iter().find(|row| row["name"] == interface);
        row.unwrap_or_else(|| panic!("`show ports` has no {interface}"))
    }

    /// The number at a JSON pointer in a view.
    #[track_caller]
    pub fn number(&self, view: &str, pointer: &str) -> u64 {
        let number = self.view(view).pointer(pointer).and_then(Value::as_u64);
        number.unwrap_or_else(|| panic!("`show {view}` has no number at {pointer}"))
    }

    #[track_caller]
    pub fn drops(&self, reason: &str) -> u64 {
        self.number("counters", &format!("/drops/{reason}"))
    }

    #[track_caller]
    pub fn assert_mode(&self, interface: &str, xdp_mode: &str, zero_copy: bool) {
        let port = self.port(interface);
        assert!(port["xdp_mode"] == xdp_mode && port["zero_copy"] == zero_copy, "{port}");
    }

    /// The reasons under which a piece of a frame would be dropped.
    #[track_caller]
    pub fn assert_no_damaged_frames(&self) {
        let drops = &self.view("counters")["drops"];
        assert!(["malformed", "bad-source-mac"].iter().all(|reason| drops[reason] == 0), "{drops}");
    }

    /// The check and the fix of each of the doctor's warnings and faults.
    #[track_caller]
    pub fn findings(&self) -> Vec<(String, String)> {
        let rows: Vec<Value> = serde_json::from_str(&self.attempt("doctor --json").stdout).unwrap();
        let finding = |row: &Value| {
            Some((row["check"].as_str()?.to_owned(), row["fix"].as_str()?.to_owned()))
        };
        rows.iter().filter_map(finding).collect()
    }

    /// Expects findings of exactly these checks, and runs their fixes as a user would paste them.
    #[track_caller]
    pub fn follow_advice(&self, checks: &[&str]) {
        let found = self.findings();
        assert_eq!(Vec::from_iter(found.iter().map(|(check, _)| check)), checks, "{found:?}");
        for (_, fix) in found {
            self.guest.run(&fix).unwrap();
        }
    }

    #[track_caller]
    pub fn forwarder_pid(&self) -> u64 {
        self.number("status", "/pid")
    }
}

/// xtr finds no `ethtool`, so that every test shows that it needs none.
fn command(arguments: &str) -> String {
    format!("env PATH={} xtr {arguments}", Guest::PLAIN_PATH)
}

impl Drop for GuestNode {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let views = "for view in status ports counters map-cache; do xtr show $view; done";
            let script = format!("dmesg | tail -n 20; {views}");
            match self.guest.output(&script, PATIENCE / 4) {
                Ok(output) => eprintln!("===== the guest\n{}{}", output.stdout, output.stderr),
                Err(error) => eprintln!("{error:#}"),
            }
        }
    }
}
