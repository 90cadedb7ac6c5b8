//! Tables that a tenant fills, clients that do not read, and very long views.

use std::collections::HashSet;
use std::io::{BufRead, BufWriter, Write};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use xtr_lab::Node;
use xtr_model::MacAddr;

use super::restarts::{knows, silence};
use super::{Stream, ask, assert_nothing_leaks, connect, process_status, rows};
use crate::support::config::{bridged_site, port, routed, routed_site, static_to};
use crate::support::{Edge, Fabric, Family, Host, PATIENCE, Shell, Site, XTR, eventually, packets};

fn status(node: &Node) -> Value {
    rows(node, "status", json!({})).remove(0)
}

fn resident_mebibytes(node: &Node) -> u64 {
    let kibibytes = process_status(&format!("/proc/{}", status(node)["pid"]), "VmRSS");
    kibibytes.trim_end_matches(" kB").parse::<u64>().unwrap() / 1024
}

#[test]
fn a_million_source_macs_fill_only_their_ports_quota() {
    let fabric = Fabric::new(Family::V4);
    let machine = fabric.attach(1);
    let [flooder, neighbor, latecomer] =
        [1, 2, 3].map(|n| fabric.host(&machine, &format!("eth{n}"), 1, 10 * n));
    let config = bridged_site(&["198.18.0.2"], "") + "max-hosts = 500\n";
    let edge = machine.start(&(config + &port("eth2", 1) + &port("eth3", 1)));
    flooder.assert_reaches(&neighbor);
    let before = resident_mebibytes(&edge);

    // They are for a station on their own port, and so go no further.
    let (tap, mut frame) = (flooder.tap(), packets::note(flooder.mac, MacAddr([6; 6]), "flood"));
    for number in 0..1_000_000_u32 {
        frame[8..12].copy_from_slice(&number.to_be_bytes());
        tap.send(&frame);
    }
    let on_its_port = || {
        let all = rows(&edge, "neighbors", json!({}));
        all.iter().filter(|row| row["interface"] == "eth1").count()
    };
    eventually("the quota to be used up", || on_its_port() == 500);
    let (after, received) = (resident_mebibytes(&edge), edge.number("counters", "/rx"));
    println!("{received} frames received; memory went from {before} to {after} MiB");
    assert!(after < before + 16);
    assert!(knows(&edge, &flooder) && knows(&edge, &neighbor));
    latecomer.assert_reaches(&flooder);
    assert!(knows(&edge, &latecomer) && on_its_port() == 500);
    assert!(edge.log().contains("on eth1 was not learned"));
    assert_nothing_leaks(&edge);
}

/// A forwarder with no agent, and a host on each of two subnets.
fn bare_forwarder(fabric: &Fabric) -> (Edge, [Host; 2], String) {
    let machine = fabric.attach(1);
    let hosts = [1, 2].map(|n| fabric.host(&machine, &format!("eth{n}"), n, 10));
    let config = machine.config(&(routed_site("lisp", 1) + &routed(2) + &port("eth2", 2)));
    let mut edge = Edge(Node::configure(XTR, &machine, &config).unwrap());
    edge.launch("forward").unwrap();
    (edge, hosts, config)
}

#[test]
fn a_control_plane_that_stops_reading_is_cut_off_and_can_return() {
    let fabric = Fabric::new(Family::V4);
    let (mut edge, [from, to], _) = bare_forwarder(&fabric);
    let (stream, before) = (Stream::start(&from, &to), resident_mebibytes(&edge));
    let mut deaf = connect(&edge, json!({ "type": "hello" })).into_inner();
    // Each is answered by an error that quotes it.
    let line = format!("{}\n", json!({ "type": "remove", "iid": 100, "eid": "x".repeat(60_000) }));
    let taken = (0..2000).take_while(|_| deaf.write_all(line.as_bytes()).is_ok()).count();
    assert!((1000..1200).contains(&taken), "{taken}");
    edge.process().wait_for_log("does not read its events", PATIENCE).unwrap();
    eventually("its backlog to be freed", || resident_mebibytes(&edge) < before + 16);
    stream.assert_whole();

    let replay = connect(&edge, json!({ "type": "hello" })).lines().map(Result::unwrap);
    let replay: String = replay.take_while(|line| !line.contains("synced")).collect();
    assert!(replay.contains("10.1.0.10/32") && replay.contains("10.2.0.10/32"), "{replay}");
}

#[test]
fn a_long_view_is_whole_and_holds_up_neither_packets_nor_other_clients() {
    // Set it to 1000000 for the full size, which takes too long for each run.
    let count = std::env::var("XTR_TEST_MAPPINGS").map_or(40_000, |count| count.parse().unwrap());
    let fabric = Fabric::new(Family::V4);
    let (edge, [from, to], config) = bare_forwarder(&fabric);
    // Hosts and prefixes are kept in different tables, and some prefixes start at one address.
    let eid = |n: u32| {
        let address = Ipv4Addr::from_bits(0x1400_0000 + n / 4 * 16);
        format!("{address}/{}", [28, 29, 31, 32][n as usize % 4])
    };
    let mut control = BufWriter::new(connect(&edge, json!({ "type": "hello" })).into_inner());
    for eid in (0..count).map(eid) {
        let locators = r#"[{"address":"198.18.0.2","priority":1,"weight":1}]"#;
        writeln!(control, r#"{{"type":"install","iid":100,"eid":"{eid}","locators":{locators}}}"#)
            .unwrap();
    }
    control.flush().unwrap();
    eventually("the mappings to be in", || status(&edge)["mappings"] == count);
    let (stream, before) = (Stream::start(&from, &to), resident_mebibytes(&edge));

    let started = Instant::now();
    edge.rewrite(&(config + &static_to(9, "198.18.0.2"))).unwrap();
    assert_eq!(ask(&edge, json!({ "type": "reload" })), [json!({ "end": 0 })]);
    println!("a reload with {count} mappings took {:?}", started.elapsed());

    // These never read, and so never get more than a buffer's worth.
    let query = json!({ "type": "query", "view": "map-cache" });
    let _stalled: Vec<_> = (0..20).map(|_| connect(&edge, query.clone())).collect();
    let (mut listed, mut slowest, started) = (HashSet::new(), Duration::ZERO, Instant::now());
    for (number, line) in connect(&edge, query.clone()).lines().enumerate() {
        let line = line.unwrap();
        let Some(eid) = line.split('"').skip_while(|word| *word != "eid").nth(2) else { break };
        assert!(listed.insert(eid.to_owned()), "{eid} is listed twice");
        if number % 5000 == 4999 {
            let asked = Instant::now();
            assert_eq!(status(&edge)["mappings"], count + 2);
            slowest = slowest.max(asked.elapsed());
        }
    }
    let after = resident_mebibytes(&edge);
    println!("listed in {:?}; the slowest status took {slowest:?}", started.elapsed());
    println!("memory went from {before} to {after} MiB");
    assert!(listed.len() == count as usize + 2 && (0..count).all(|n| listed.contains(&eid(n))));
    assert!(after < before + 64);
    assert_eq!(rows(&edge, "map-cache", json!({ "eid": "20.0.0.18" })).len(), 2);
    stream.assert_whole();

    drop(control);
    eventually("the control plane to be gone", || status(&edge)["agent_connected"] == false);
    let clear = json!({ "type": "clear", "view": "map-cache" });
    assert_eq!(ask(&edge, clear), [json!({ "end": count })]);
    assert_eq!(status(&edge)["mappings"], 2);
}

#[test]
fn ports_count_their_traffic_and_views_can_be_narrowed_and_cleared() {
    let fabric = Fabric::new(Family::V4);
    let far = fabric.attach(2);
    let config = routed_site("lisp", 1) + &static_to(2, &far.rloc);
    let Site { edge, host, machine } = &Site::start(&fabric, 1, 1, &config);
    host.greet_gateways();
    silence(host);
    let (socket, mut wire) = (host.udp(&host.v4, 0), machine.wire());
    let mut send = |text: &str| {
        socket.send_to(text.as_bytes(), "10.2.0.20:9").unwrap();
        wire.next(text);
    };
    send("the next hop is known");
    let traffic = || {
        let of = |row: &Value| {
            ["rx_packets", "rx_bytes", "tx_packets", "tx_bytes"].map(|key| row[key].clone())
        };
        json!(rows(edge, "ports", json!({})).iter().map(of).collect::<Vec<_>>())
    };
    eventually("it to be counted", || traffic()[0][2] == 1);
    ask(edge, json!({ "type": "clear", "view": "counters" }));
    (0..10).for_each(|_| send(&"x".repeat(58)));
    // 100 bytes on the port. Ethernet goes, and Ethernet, IPv4, UDP and LISP come.
    eventually("ten packets to be counted", || {
        traffic() == json!([[0, 0, 10, 1360], [10, 1000, 0, 0]])
    });
    assert_eq!(edge.number("counters", "/rx"), 10);
    edge.assert_accounts_balance();

    for (view, filter, expected) in [
        ("neighbors", json!({}), 3),
        ("neighbors", json!({ "iid": 100 }), 2),
        ("neighbors", json!({ "iid": 7 }), 0),
        ("neighbors", json!({ "eid": "10.0.0.0/8" }), 1),
        ("neighbors", json!({ "eid": host.mac }), 2),
        ("neighbors", json!({ "eid": far.rloc }), 1),
        ("map-cache", json!({ "eid": "10.2.0.20" }), 1),
        ("ports", json!({ "iid": 100 }), 1),
    ] {
        assert_eq!(rows(edge, view, filter.clone()).len(), expected, "{view} {filter}");
    }
    let clear = json!({ "type": "clear", "view": "neighbors", "filter": { "eid": host.v4 } });
    assert_eq!(ask(edge, clear), [json!({ "end": 1 })]);
    assert!(!knows(edge, host) && status(edge)["hosts"] == 1);
}
