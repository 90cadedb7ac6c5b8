//! The codecs against other implementations' messages, and against hostile bytes.

mod captures;
mod hosts;
mod properties;
mod tunnels;
mod vectors;

use std::path::{Path, PathBuf};

/// A file or folder of the shared material, or `None` after saying that the test is skipped.
fn shared(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").join(name);
    available(path.exists(), &format!("../shared/{name}")).then_some(path)
}

fn available(present: bool, what: &str) -> bool {
    if !present {
        assert!(std::env::var_os("CI").is_none(), "CI needs {what}");
        eprintln!("skipped: {what} is missing");
    }
    present
}
