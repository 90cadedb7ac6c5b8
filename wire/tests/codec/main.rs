//! The codecs against other implementations' messages, and against hostile bytes.

mod captures;
mod headers;
mod hosts;
mod pairs;
mod properties;
mod reliable;
mod security;
mod tunnels;
mod vectors;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use proptest::test_runner::{Config as ProptestConfig, RngSeed};

/// A file or folder of the shared material, or `None` after saying that the test is skipped.
fn shared(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").join(name);
    available(path.exists(), &format!("../shared/{name}")).then_some(path)
}

/// The bytes of one of Cisco's messages.
fn vector(name: &str) -> Option<Vec<u8>> {
    let text = std::fs::read_to_string(shared("vectors/cisco.txt")?).unwrap();
    let (_, rest) = text.split_once(&format!("name: {name}\n")).unwrap();
    Some(hex::decode(rest.lines().find_map(|line| line.strip_prefix("hex: ")).unwrap()).unwrap())
}

/// The standard output of tshark, or `None` after saying that the test is skipped.
fn tshark(arguments: &[&str], input: &[u8]) -> Option<String> {
    let mut tshark = Command::new("tshark");
    let child = tshark.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    available(child.is_ok(), "tshark");
    let mut child = child.ok()?;
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    Some(String::from_utf8(output.stdout).unwrap())
}

/// The same cases on every run.
fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(4342);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn available(present: bool, what: &str) -> bool {
    if !present {
        assert!(std::env::var_os("CI").is_none(), "CI needs {what}");
        eprintln!("skipped: {what} is missing");
    }
    present
}
