//! Commands that need no network.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::source;
use crate::support::XTR;
use crate::support::config::{port, routed_site, server};

/// The exit code, and all that was printed.
fn xtr(arguments: &str, config: &Path) -> (i32, String) {
    let output =
        Command::new(XTR).args(arguments.split(' ')).arg("-c").arg(config).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn with_file(arguments: &str, text: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("xtr.toml");
    fs::write(&path, text).unwrap();
    fs::write(folder.path().join("site.key"), "words\n").unwrap();
    let (code, printed) = xtr(arguments, &path);
    (code, printed.replace(&format!("{}/", folder.path().display()), ""))
}

fn files_in(folder: &str) -> Vec<PathBuf> {
    fs::read_dir(source(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn every_example_is_valid() {
    let mut examples = files_in("examples");
    examples.retain(|path| path.extension().is_some_and(|end| end == "toml"));
    assert!(!examples.is_empty());
    for example in examples {
        let (code, printed) = xtr("check", &example);
        assert!(code == 0 && printed.contains("is valid"), "{printed}");
    }
}

#[test]
fn every_configuration_in_the_docs_is_valid() {
    let pages = [files_in("."), files_in("docs")].concat();
    let mut checked = 0;
    for page in pages.iter().filter(|path| path.extension().is_some_and(|end| end == "md")) {
        for block in fs::read_to_string(page).unwrap().split("```toml\n").skip(1) {
            let mut text = block.split("```").next().unwrap().to_owned();
            // A page may show a few sections of a node's file.
            if !text.contains("[underlay]") && !text.contains("[[site]]") {
                text += "[underlay]\ninterfaces = ['eth0']\n";
                text += &server("2001:db8::100");
            }
            let (code, printed) = with_file("check", &text);
            assert_eq!(code, 0, "{}: {printed}", page.display());
            checked += 1;
        }
    }
    assert!(checked > 0);
}

#[test]
fn check_gives_the_file_line_cause_and_fix() {
    let expected = "xtr: xtr.toml, line 2: unknown key `interface` in [underlay]\n  \
                    fix: did you mean `interfaces`?\n";
    assert_eq!(with_file("check", "[underlay]\ninterface = ['eth0']"), (1, expected.to_owned()));
}

#[test]
fn check_finds_contradictions_and_names_what_a_copy_brought_along() {
    let start = format!("[underlay]\ninterfaces = ['eth0']\n{}", routed_site("vxlan", 1));
    let segment = "[[segment]]\nname = 'b'";
    for (more, words) in [
        (format!("{segment}\niid = 100"), "line 16: IID 100 is already used on line 5"),
        (format!("{segment}\niid = 7\nvni = 16777216"), "line 17: VNI 16777216 does not fit"),
        (
            format!("{segment}\nvrf = 'red'\ngateways = ['10.0.0.1/8']"),
            "line 17: 10.0.0.1/8 overlaps",
        ),
        (port("eth0", 1), "line 15: eth0 is both a tenant port and an underlay interface"),
        ("```".to_owned(), "Markdown code fence"),
    ] {
        let (code, printed) = with_file("check", &format!("{start}{more}"));
        assert!(code == 1 && printed.contains(words), "{printed}");
    }
    assert!(with_file("check", "# nothing\n").1.contains("the file has no settings"));
}

#[test]
fn every_command_names_a_file_that_is_missing() {
    let folder = tempfile::tempdir().unwrap();
    for command in [
        "run",
        "forward",
        "agent",
        "map-server",
        "metrics",
        "check",
        "doctor",
        "reload",
        "show status",
        "clear away",
        "top",
    ] {
        let (code, printed) = xtr(command, &folder.path().join("absent.toml"));
        assert!(code == 1 && printed.contains("absent.toml: cannot read"), "{printed}");
        assert_eq!(printed.lines().count(), 2, "{printed}");
    }
}

#[test]
fn show_fails_while_no_node_runs() {
    let (code, printed) = with_file("show status --json", "run-dir = 'run'");
    assert!(code == 1 && printed.starts_with("xtr: the forwarder is not running"), "{printed}");
}
