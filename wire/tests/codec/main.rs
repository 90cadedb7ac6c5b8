//! The codecs against other implementations' messages, and against hostile bytes.

mod captures;
mod headers;
mod hosts;
mod pairs;
mod properties;
#[path = "../../../tests/support/recordings.rs"]
mod recordings;
mod reliable;
mod security;
mod tunnels;
mod vectors;

use std::io::Write;
use std::process::{Command, Stdio};

use proptest::test_runner::{Config as ProptestConfig, RngSeed};

use self::recordings::{available, shared, vector};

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
