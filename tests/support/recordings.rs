//! Other implementations' recorded messages, which are not ours to ship and so lie beside the
//! checkout. The tests of several crates include this file.
#![allow(dead_code, reason = "each of those crates uses a part")]

use std::path::{Path, PathBuf};

/// A file or folder of recordings, or `None` after saying that the test is skipped.
pub fn shared(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").join(name);
    available(path.exists(), &format!("../shared/{name}")).then_some(path)
}

/// The bytes of one of Cisco's messages.
pub fn vector(name: &str) -> Option<Vec<u8>> {
    let text = std::fs::read_to_string(shared("vectors/cisco.txt")?).unwrap();
    let (_, rest) = text.split_once(&format!("name: {name}\n")).unwrap();
    Some(hex::decode(rest.lines().find_map(|line| line.strip_prefix("hex: ")).unwrap()).unwrap())
}

/// Passes `present` on. If it is false, it says that the test is skipped, or fails in CI.
pub fn available(present: bool, what: &str) -> bool {
    if !present {
        assert!(std::env::var_os("CI").is_none(), "CI needs {what}");
        eprintln!("skipped: {what} is missing");
    }
    present
}
