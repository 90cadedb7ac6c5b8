//! Watching, debugging and installing a node.

mod changes;
mod commands;
mod demo;
mod doctor;
mod listing;
mod manual;
mod metrics;
mod observation;
mod package;
mod service;
mod stand_in;
mod top;
mod views;

use std::path::{Path, PathBuf};
use std::process::Command;

/// A path in the checkout.
fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The exit code, and all that was printed.
#[track_caller]
fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.code().unwrap(), printed)
}

/// What a command printed, which must succeed.
#[track_caller]
fn success(command: &mut Command) -> String {
    let (code, printed) = outcome(command);
    assert_eq!(code, 0, "{command:?}: {printed}");
    printed
}
