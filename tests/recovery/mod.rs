//! Starts, restarts, reloads, links that change, privileges and limits.

mod lifecycle;
mod limits;
mod links;
mod released;
mod reload;
mod restarts;
mod rings;
mod stream;
mod trust;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::{Value, json};
use xtr_lab::{Namespace, Node, Signal};
use xtr_model::views::Counters;

use self::stream::Stream;
use crate::support::{Edge, PATIENCE, Shell, eventually};

const FORWARDER: usize = 0;
const AGENT: usize = 1;

/// What xtr may change on each interface while it runs.
fn settings(node: &Namespace) -> Vec<String> {
    let links: Vec<Value> = serde_json::from_str(&node.ip("-json -details link").unwrap()).unwrap();
    let of = |link: &Value| {
        let name = link["ifname"].as_str().unwrap();
        let offloads = node.sh(&format!("ethtool --show-offload {name}"));
        format!("{name} {} {} {} {offloads}", link["xdp"], link["promiscuity"], link["flags"])
    };
    links.iter().map(of).collect()
}

fn has_ended(pid: i32) -> bool {
    // The first thread of a process is a zombie before the others have closed its files.
    let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"));
    threads <= 1 && stat.map_or(true, |stat| stat.contains(") Z "))
}

fn kill_now(pid: i32) {
    kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
    eventually("the process to end", || has_ended(pid));
}

/// Kills the forwarder or the agent, and waits for its successor.
fn kill_and_await(edge: &Edge, which: usize) {
    let before = edge.pids();
    kill_now(before[which]);
    edge.wait_for_agent();
    let after = edge.pids();
    assert!(after[which] != before[which] && after[1 - which] == before[1 - which]);
}

/// A line of `/proc/PID/status`, without its name.
fn process_status(path: &str, name: &str) -> String {
    let status = fs::read_to_string(format!("{path}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(&format!("{name}:")));
    line.unwrap().trim().to_owned()
}

/// Opens the forwarder's socket with a first line.
fn connect(node: &Node, mut first: Value) -> BufReader<UnixStream> {
    let mut stream = UnixStream::connect(node.run_dir().join("forwarder.sock")).unwrap();
    stream.set_read_timeout(Some(4 * PATIENCE)).unwrap();
    first["version"] = 1.into();
    stream.write_all(format!("{first}\n").as_bytes()).unwrap();
    BufReader::new(stream)
}

/// Each line of the forwarder's answer.
fn ask(node: &Node, question: Value) -> Vec<Value> {
    let lines = connect(node, question).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect()
}

/// A view as the forwarder itself has it.
fn rows(node: &Node, view: &str, filter: Value) -> Vec<Value> {
    let mut lines = ask(node, json!({ "type": "query", "view": view, "filter": filter }));
    assert_eq!(lines.pop(), Some(json!({ "end": lines.len() })));
    lines.into_iter().map(|mut line| line["row"].take()).collect()
}

/// No packet and no buffer is unaccounted for.
#[track_caller]
fn assert_nothing_leaks(edge: &Edge) {
    edge.assert_accounts_balance();
    eventually("each buffer to be accounted for", || {
        let Counters { buffers, held, .. } = serde_json::from_value(edge.view("counters")).unwrap();
        buffers.total == buffers.free + buffers.receiving + buffers.sending + held
    });
}
