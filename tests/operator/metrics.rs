//! The metrics and health endpoint, what is built on it, and JSON logs.

use std::collections::BTreeSet;
use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::Value;
use xtr_lab::{Namespace, Node, Signal};

use super::{outcome, source};
use crate::support::config::{KEY, routed_site};
use crate::support::{Fabric, Family, PATIENCE, Pair, Shell, XTR, eventually};

/// The body, then the status.
fn get(from: &Namespace, target: &str) -> String {
    from.attempt(&format!(
        "curl --silent --noproxy * --max-time 20 -w %{{http_code}} http://{target}"
    ))
}

#[track_caller]
fn value(metrics: &str, series: &str) -> f64 {
    let number = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    number.unwrap_or_else(|| panic!("no {series} in:\n{metrics}")).parse().unwrap()
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("xtr_")).collect()
}

/// Each value that the text's selectors compare a label with, as `label="value"`.
fn selected_labels(text: &str) -> Vec<String> {
    let text = text.replace("\\\"", "\"").replace("=~", "=");
    let mut labels = Vec::new();
    for name in ["reason", "event", "process", "role"] {
        for rest in text.split(&format!("{name}=\"")).skip(1) {
            let values = rest.split('"').next().unwrap().split('|');
            labels.extend(values.map(|value| format!("{name}=\"{value}\"")));
        }
    }
    labels
}

#[test]
fn a_node_serves_the_metrics_that_the_dashboard_alerts_and_manual_name() {
    let Pair { a, b, .. } = &mut Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        let watching = if n == 1 { "[metrics]\nlisten = 9341\n[log]\nformat = 'json'" } else { "" };
        fabric.server() + &routed_site("vxlan-gbp", n) + watching
    })
    .admitted();
    a.host.assert_reaches(&b.host);
    eventually("a healthy answer", || get(&a.machine, "127.0.0.1:9341/health") == "ok\n200");
    assert!(a.machine.sh("ss -Hltn").contains(" 127.0.0.1:9341 "), "loopback only");
    assert!(!b.machine.sh("ss -Hltn").contains("9341"), "off by default");
    assert!(get(&a.machine, "127.0.0.1:9341/other").ends_with("404"));

    let mut metrics = String::new();
    eventually("a probe's round-trip time", || {
        metrics = get(&a.machine, "127.0.0.1:9341/metrics");
        metrics.contains("xtr_locator_rtt_seconds{")
    });
    assert!(metrics.ends_with("\n200") && !metrics.contains(KEY), "{metrics}");
    for (series, expected) in [
        ("xtr_up{process=\"agent\"}", 1.0),
        ("xtr_encapsulated_packets_total", 2.0),
        (r#"xtr_instance_encapsulated_packets_total{iid="100",name="red",kind="routed"}"#, 2.0),
        (r#"xtr_instance_decapsulated_packets_total{iid="100",name="red",kind="routed"}"#, 2.0),
        ("xtr_registered_eids", 2.0),
        ("xtr_port_up{port=\"eth1\",role=\"tenant\"}", 1.0),
        ("xtr_server_up{address=\"198.18.0.100\",role=\"server\"}", 1.0),
        ("xtr_locator_up{rloc=\"198.18.0.2\"}", 1.0),
        ("xtr_resolution_seconds_count", 2.0),
        ("xtr_resolution_seconds_bucket{le=\"+Inf\"}", 2.0),
    ] {
        assert_eq!(value(&metrics, series), expected, "{series}");
    }
    assert!(value(&metrics, "xtr_resolution_seconds_sum") > 0.0);

    let series = metrics.lines().filter(|line| !line.starts_with('#'));
    let served: BTreeSet<_> = series.flat_map(names_in).collect();
    for file in ["packaging/monitoring/dashboard.json", "packaging/monitoring/alerts.yml"] {
        let text = fs::read_to_string(source(file)).unwrap();
        let (names, labels) = (names_in(&text), selected_labels(&text));
        assert!(names.len() > 10 && labels.len() > 3, "{file}");
        assert_eq!(names.difference(&served).next(), None, "{file}");
        assert_eq!(labels.iter().find(|&label| !metrics.contains(label)), None, "{file}");
    }
    let manual = fs::read_to_string(source("docs/monitoring.md")).unwrap();
    assert_eq!(names_in(&manual), served);

    a.machine.sh("ip link set dev eth0 down");
    let ill = "no underlay interface is up\n503";
    eventually("the link's loss to show", || get(&a.machine, "127.0.0.1:9341/health") == ill);

    // So that the supervisor has something to log as well.
    kill(Pid::from_raw(a.edge.pids()[1]), Signal::SIGKILL).unwrap();
    a.edge.process().wait_for_log("restarting", PATIENCE).unwrap();
    assert!(a.edge.process().stop().unwrap().success());
    for line in a.edge.log().lines() {
        let event: Value = serde_json::from_str(line).expect(line);
        assert!(
            ["timestamp", "level", "message"].iter().all(|key| event[key].is_string()),
            "{line}"
        );
    }
}

#[test]
fn the_endpoint_outlives_the_node_and_escapes_its_labels() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let name = "a\"\\\u{202e}";
    machine
        .run_args(["ip", "link", "add", "name", name, "type", "veth", "peer", "name", "far"])
        .unwrap();
    let config = machine.config(&routed_site("vxlan", 1).replace("eth1", name));
    let off = Node::configure(XTR, &machine, &config).unwrap();
    let (code, printed) = outcome(&mut off.command("metrics"));
    assert!(code == 1 && printed.contains("has no [metrics]"), "{printed}");

    let config = config + "[metrics]\nlisten = '198.18.0.1:9000'";
    let mut node = Node::configure(XTR, &machine, &config).unwrap();
    let mut exporter = node.spawn("metrics").unwrap();
    exporter.wait_for_log("serving", PATIENCE).unwrap();
    let (code, printed) = outcome(&mut node.command("metrics"));
    assert!(code == 1 && printed.contains("cannot listen on 198.18.0.1:9000"), "{printed}");
    assert_eq!(get(&machine, "198.18.0.1:9000/health"), "the forwarder does not answer\n503");
    let metrics = get(&machine, "198.18.0.1:9000/metrics");
    assert_eq!(value(&metrics, "xtr_up{process=\"forwarder\"}"), 0.0);
    assert!(!metrics.contains("xtr_rx_packets"), "a zero would look like a reset:\n{metrics}");

    node.launch("forward").unwrap();
    assert_eq!(get(&machine, "198.18.0.1:9000/health"), "ok\n200");
    let metrics = get(&machine, "198.18.0.1:9000/metrics");
    assert_eq!(value(&metrics, r#"xtr_port_up{port="a\"\\\\u{202e}",role="tenant"}"#), 0.0);
    assert!(exporter.stop().unwrap().success());
}

#[test]
fn clients_that_stall_or_never_end_their_request_keep_no_scrape_out() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let config = machine.config("[metrics]\nlisten = 9341");
    let mut exporter = Node::configure(XTR, &machine, &config).unwrap().spawn("metrics").unwrap();
    exporter.wait_for_log("serving", PATIENCE).unwrap();
    let begin_request = || {
        let mut client = machine.enter(|| Ok(TcpStream::connect("127.0.0.1:9341")?)).unwrap();
        client.write_all(b"GET /metrics HTTP/1.1\r\nX-Long: ").unwrap();
        client.set_nonblocking(true).unwrap();
        client
    };
    let is_open = |mut client: &TcpStream| {
        client.read(&mut [0; 512]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };

    let mut endless = begin_request();
    eventually("the endless request to be refused", || {
        endless.write(&[b'x'; 8192]).is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
    });

    let stalled: Vec<_> = (0..50).map(|_| begin_request()).collect();
    assert!(get(&machine, "127.0.0.1:9341/metrics").ends_with("\n200"));
    // The scrape had one of the 32 places.
    eventually("only the newest to be left", || {
        stalled.iter().map(is_open).eq((0..50).map(|number| number >= 50 - 31))
    });
}
