//! `--help` and the manual, held against the product.

use std::fs;
use std::process::Command;

use xtr_lab::{Lab, MapServer, Namespace, veth};

use super::{outcome, source, success};
use crate::support::config::routed_site;
use crate::support::{Edge, Fabric, Family, Shell, XTR};

fn page(name: &str) -> String {
    fs::read_to_string(source(&format!("docs/{name}.md"))).unwrap()
}

/// A page's code blocks in one language.
fn blocks(name: &str, language: &str) -> Vec<String> {
    let text = page(name);
    let starts = text.split("```").filter_map(|block| block.strip_prefix(language));
    starts.filter_map(|block| block.strip_prefix('\n')).map(str::to_owned).collect()
}

fn commands() -> Vec<String> {
    let help = success(Command::new(XTR).arg("--help"));
    let list = help.lines().skip_while(|&line| line != "Commands:").skip(1);
    let names = list.map_while(|line| line.split_whitespace().next());
    names.filter(|&name| name != "help").map(str::to_owned).collect()
}

#[test]
fn every_command_has_an_example_and_a_place_in_the_manual() {
    assert!(success(Command::new(XTR).arg("--help")).contains("Exit status:"));
    let manual = page("commands");
    let commands = commands();
    assert!(commands.len() > 10, "{commands:?}");
    for command in commands {
        let help = success(Command::new(XTR).args([&command, "--help"]));
        let examples = help.split_once("\nExample").map_or("", |(_, examples)| examples);
        assert!(examples.contains(&format!("xtr {command}")), "{help}");
        assert!(manual.contains(&format!("`xtr {command}")), "{command} is not in the manual");
    }
}

#[test]
fn every_key_that_the_loaders_know_is_in_the_manual() {
    let node = format!("[underlay]\ninterfaces = ['eth0']\n{}", routed_site("vxlan", 1));
    let server = "[[mapping.server]]\naddress = '::1'\nkey = 'k'";
    let locator = "[[static]]\niid = 100\neid = '::/0'\nrlocs";
    let sections = "[workers] [mapping] [[mapping.server]] [probing] [[vrf]] [[segment]] [[port]] \
                    [[static]] [[route]] [policy] [[policy.rule]] [[policy.group]] [metrics] [log]";
    let mut files = Vec::from_iter(sections.split(' ').map(|name| format!("{node}{name}\n_ = 0")));
    files.extend([
        "_ = 0".to_owned(),
        "[underlay]\n_ = 0".to_owned(),
        format!("{node}{server}\n[mapping.resolver]\n_ = 0"),
        format!("{node}{server}\n[[database]]\n_ = 0"),
        format!("{node}{locator} = [{{ _ = 0 }}]"),
        format!("{node}{locator} = [{{ path = [{{ _ = 0 }}] }}]"),
        "listen = ['::1']\n_ = 0".to_owned(),
        "listen = ['::1']\n[[site]]\n_ = 0".to_owned(),
    ]);
    let (manual, file) = (page("configuration"), tempfile::NamedTempFile::new().unwrap());
    let mut missing = Vec::new();
    for text in files {
        fs::write(&file, &text).unwrap();
        let (_, printed) = outcome(Command::new(XTR).args(["check", "-c"]).arg(file.path()));
        assert!(printed.contains("unknown key `_`"), "{printed}");
        for key in printed.split_once("use one of: ").expect(&printed).1.trim().split(", ") {
            let forms = [format!("`{key}`"), format!("[{key}]"), format!(".{key}]")];
            if !forms.iter().any(|form| manual.contains(form)) {
                missing.push(key.to_owned());
            }
        }
    }
    assert!(missing.is_empty(), "docs/configuration.md lacks {missing:?}");
}

#[test]
fn the_two_boxes_work_as_their_page_says() {
    let lab = Lab::new().unwrap();
    let [a, b] = ["a", "b"].map(|name| lab.namespace(name).unwrap());
    veth(a.end("eth0"), b.end("eth0")).unwrap();
    let host = |node: &Namespace, n: u8| {
        let (address, gateway) = (format!("10.{n}.0.10/24"), format!("10.{n}.0.1"));
        lab.host(&format!("host{n}"), node, "eth1", &[&address], &[&gateway]).unwrap()
    };
    let hosts = [host(&a, 1), host(&b, 2)];
    let (commands, files) = (blocks("two-boxes", "sh"), blocks("two-boxes", "toml"));
    a.sh(&commands[1]);
    b.sh(&commands[2]);
    let _server = MapServer::start(XTR, &a, &files[0]).unwrap();
    let for_a = files[1].replace("/var/lib/xtr/state.json", "a.json");
    let for_b =
        for_a.replace("a.json", "b.json").replace("100.1\"", "100.2\"").replace("10.1.", "10.2.");
    let edges = [Edge::start(&a, &for_a), Edge::start(&b, &for_b)];
    for (n, (host, edge)) in (1..).zip(hosts.iter().zip(&edges)) {
        host.assert_ping(&format!("10.{n}.0.1"));
        edge.wait_until_registered(100, &format!("10.{n}.0.10"));
        edge.xtr("doctor").unwrap();
    }
    hosts[0].assert_ping("-M do -s 1472 10.2.0.10");
}

#[test]
fn a_linux_vtep_joins_as_the_page_says() {
    let fabric = Fabric::new(Family::V4);
    let [node, peer] = [1, 2].map(|number| fabric.attach(number));
    let hosts = [fabric.host(&node, "eth1", 1, 10), fabric.host(&peer, "eth1", 1, 20)];
    let here = |text: &str| text.replace("198.51.100.", "198.18.0.");
    peer.sh(&here(&blocks("joining", "sh")[0]));
    let _edge = Edge::start(&node, &here(&blocks("joining", "toml")[1]));
    hosts[0].assert_ping(&hosts[1].v4);
}
