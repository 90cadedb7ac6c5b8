//! `xtr demo`

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::signal::killpg;
use nix::unistd::Pid;
use xtr_lab::{Lab, Signal};

use crate::support::{XTR, squeezed};

/// A demo with a name of its own, which is removed even if the test fails.
struct Demo(String);

impl Demo {
    fn new(test: &str) -> Self {
        Self(format!("xtr-demo-{}-{test}", std::process::id()))
    }

    fn command(&self, options: &[&str]) -> Command {
        let mut command = Command::new(XTR);
        command.args(["demo", "--name", &self.0]).args(options);
        command
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = Lab::remove(&self.0);
    }
}

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_demo_tells_its_story_and_leaves_nothing() {
    let demo = Demo::new("plain");
    let story = squeezed(&output_of(&mut demo.command(&[])));
    for words in ["Registered 10.1.0.10/32", "First ping", "10.2.0.10/32 resolved", "Gbit/s"] {
        assert!(story.contains(words), "{story}");
    }
    assert!(!Lab::exists(&demo.0));
}

#[test]
fn ctrl_c_at_any_stage_removes_the_demo() {
    for stage in ["Fabric", "Forwarding", "Map-cache"] {
        let demo = Demo::new(stage);
        let mut child = demo.command(&[]).process_group(0).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().starts_with(stage)));
        killpg(Pid::from_raw(child.id().cast_signed()), Signal::SIGINT).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(130));
        assert!(!Lab::exists(&demo.0));
    }
}

#[test]
fn the_commands_that_a_kept_demo_suggests_work() {
    let demo = Demo::new("kept");
    let story = output_of(&mut demo.command(&["--keep"]));
    let second = demo.command(&[]).output().unwrap();
    assert!(String::from_utf8_lossy(&second.stderr).contains("demo --clean"), "{second:?}");
    assert!(Lab::exists(&demo.0));
    for suggestion in story.lines().filter_map(|line| line.strip_prefix("  sudo ")) {
        output_of(Command::new("sh").args(["-c", suggestion]));
    }
    assert!(!Lab::exists(&demo.0), "the last suggestion removes it");
}
