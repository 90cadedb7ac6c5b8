//! `xtr reload` and SIGHUP.

use serde_json::json;
use xtr_lab::{Node, Signal};

use super::{AGENT, FORWARDER, Stream, assert_nothing_leaks, kill_and_await, rows, settings};
use crate::support::config::{bridged_site, port, routed, routed_site, static_to, vrf};
use crate::support::cpus::two_cpus;
use crate::support::{Edge, Fabric, Family, PATIENCE, Pair, Shell, Site, XTR, eventually, packets};

#[track_caller]
pub fn reload(site: &Site, config: &str) {
    site.edge.rewrite(&site.machine.config(config)).unwrap();
    site.edge.xtr("reload").unwrap();
}

const DENY_UDP_7: &str = "[[policy.rule]]\nprotocol = 'udp'\nports = [7]\naction = 'deny'\n";
const DENY_UDP_8: &str = "[[policy.rule]]\nprotocol = 'udp'\nports = [8]\naction = 'deny'\n";

#[test]
fn ports_segments_policy_and_mappings_change_and_running_flows_lose_nothing() {
    // Each worker has one interface, so every packet is handed from one to the other.
    let workers = format!("[workers]\ncpus = {:?}\n", two_cpus());
    let common = |fabric: &Fabric| workers.clone() + &fabric.server();
    let fabric = Fabric::with_map_server(Family::V4);
    let pair = Pair::start(fabric, |fabric, n| common(fabric) + &routed_site("vxlan-gbp", n));
    let Pair { a, b, fabric } = &pair.admitted();
    let (newcomer, mut peer) = (fabric.host(&a.machine, "eth2", 3, 30), a.machine.wire());
    let (before, pids) = (settings(&a.machine), a.edge.pids());
    let streams = [Stream::start(&a.host, &b.host), Stream::start(&b.host, &a.host)];

    let small = common(fabric) + &routed_site("vxlan-gbp", 1);
    // What is new comes first, so that every interface, port and table gets another number.
    let large = [
        common(fabric),
        "[[vrf]]\nname = 'blue'\niid = 200\n".to_owned(),
        routed(3),
        port("eth2", 3),
        routed_site("vxlan-gbp", 1),
        static_to(9, &b.machine.rloc),
    ]
    .concat();
    reload(a, &(large.clone() + DENY_UDP_7));
    a.edge.admit(100, &newcomer);
    newcomer.assert_reaches(&b.host);
    a.host.udp(&a.host.v4, 0).send_to(b"by the new mapping", "10.9.0.9:9").unwrap();
    peer.next("by the new mapping");
    let (mut lan, socket) = (a.host.tap(), b.host.udp(&b.host.v4, 0));
    socket.send_to(b"denied", (&*a.host.v4, 7)).unwrap();
    a.edge.wait_for_drops("policy", 1);

    reload(a, &(large.clone() + DENY_UDP_8 + DENY_UDP_7));
    let policy = a.edge.rows("policy");
    assert_eq!([&policy[0]["hits"], &policy[1]["hits"]], [0, 1], "hits follow their rule");

    // More often than the packet memory has room for, were a closed socket's buffers lost.
    for _ in 0..6 {
        reload(a, &large);
        reload(a, &small);
        streams.iter().for_each(Stream::wait_for_more);
    }
    streams.into_iter().for_each(Stream::assert_whole);
    socket.send_to(b"permitted again", (&*a.host.v4, 7)).unwrap();
    lan.next("permitted again");
    assert_eq!(lan.count("denied"), 0);
    eventually("the newcomer to be withdrawn", || {
        fabric.lig(100, &newcomer.v4)["action"].is_string()
    });
    assert!(a.edge.row("map-cache", 100, "10.9.0.0/24").is_none());
    assert_eq!((settings(&a.machine), a.edge.pids()), (before, pids));
    assert_nothing_leaks(&a.edge);
}

#[test]
fn a_bad_file_is_refused_whole_and_does_not_reach_a_restarted_process() {
    let Pair { a, b, fabric } = &mut Pair::fixed(Fabric::new(Family::V4), "");
    for (name, number) in [("eth2", 31), ("eth3", 32), ("eth4", 33)] {
        fabric.host(&a.machine, name, 3, number);
    }
    // Another node has eth3.
    let other = fabric.lab.dir().join("other.toml");
    a.machine.add_address("eth3", "198.19.0.1/24").unwrap();
    std::fs::write(&other, "run-dir = 'other'\n[underlay]\ninterfaces = ['eth3']").unwrap();
    let mut other = a.machine.spawn_args([XTR, "forward", "-c", other.to_str().unwrap()]).unwrap();
    other.wait_for_log("forwarding from", PATIENCE).unwrap();

    let (before, stream) = (settings(&a.machine), Stream::start(&a.host, &b.host));
    // Each file also has a good change, which must not take effect either.
    let good = Pair::fixed_config(fabric, 1, "") + &routed(3) + &port("eth2", 3);
    let whole = |rest: &str| a.machine.config(&(good.clone() + rest));
    let bad_files = [
        (whole(&port("eth7", 3)), "interface eth7: it does not exist"),
        (whole(&port("eth3", 3)), "interface eth3: it has an XDP program already"),
        (whole("[workers]\npoll = 'busy'"), "[workers] cannot change"),
        (format!("state-file = 'elsewhere'\n{}", whole("")), "`state-file` cannot change"),
        (a.machine.config(&format!("rlocs = ['198.18.7.7']\n{good}")), "198.18.7.7"),
        (whole("[[port]]\ninterface = 'eth4'\nsegmen"), "line "),
        (whole("[[port]]\ninterface = 'eth4'\n"), "segment"),
    ];
    for (config, words) in &bad_files {
        a.edge.rewrite(config).unwrap();
        let error = a.edge.xtr("reload").unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        assert_eq!(rows(&a.edge, "ports", json!({})).len(), 2);
    }
    assert_eq!(settings(&a.machine), before);
    a.edge.process().signal(Signal::SIGHUP).unwrap();
    a.edge.process().wait_for_log("cannot reload", PATIENCE).unwrap();
    kill_and_await(&a.edge, AGENT);
    stream.assert_whole();
    assert_nothing_leaks(&a.edge);
    kill_and_await(&a.edge, FORWARDER);
    a.host.assert_reaches(&b.host);

    // A restart gets what was reloaded last, and not what was only written.
    a.edge.rewrite(&a.machine.config(&good)).unwrap();
    a.edge.process().signal(Signal::SIGHUP).unwrap();
    a.edge.process().wait_for_log("reloaded the configuration", PATIENCE).unwrap();
    a.edge.rewrite(&a.machine.config(&(good + &port("eth4", 3)))).unwrap();
    kill_and_await(&a.edge, FORWARDER);
    assert_eq!(rows(&a.edge, "ports", json!({})).len(), 3);
    a.edge.xtr("reload").unwrap();
    assert_eq!(rows(&a.edge, "ports", json!({})).len(), 4);
}

#[test]
fn what_is_in_use_can_be_removed_in_any_order_under_traffic() {
    let Pair { a, b, .. } = &Pair::fixed(Fabric::new(Family::V4), "");
    let _floods = [(a, b), (b, a)].map(|(from, to)| {
        from.host.spawn(&format!("ping -q -i 0.002 -w 60 {}", to.host.v4)).unwrap()
    });
    // These are held, since no such host answers.
    let _held = b.host.spawn("ping -q -i 0.01 -w 60 10.1.0.99").unwrap();
    let parts = [vrf("vxlan-gbp"), routed(1), port("eth1", 1), static_to(2, &b.machine.rloc)];
    for kept in 0..16 {
        reload(a, &parts.concat());
        a.host.greet_gateways();
        eventually("a packet to be held", || a.edge.number("counters", "/held") > 0);
        let has = |part: usize| kept >> part & 1 == 1;
        let config: String = (0..4).filter(|&part| has(part)).map(|part| &*parts[part]).collect();
        let is_valid = (has(0) || !has(1) && !has(3)) && (has(1) || !has(2));
        a.edge.rewrite(&a.machine.config(&config)).unwrap();
        assert_eq!(a.edge.xtr("reload").is_ok(), is_valid, "{config}");
    }
    a.host.assert_reaches(&b.host);
    assert!(!a.edge.log().contains("restarting"), "{}", a.edge.log());
    drop((_floods, _held));
    assert_nothing_leaks(&a.edge);
}

#[test]
fn sighup_to_the_forwarder_alone_keeps_stations_and_what_was_learned() {
    let fabric = Fabric::new(Family::V4);
    let far = Site::start(&fabric, 2, 1, &bridged_site(&["198.18.0.1"], ""));
    let machine = fabric.attach(1);
    let host = fabric.host(&machine, "eth1", 1, 10);
    let config = bridged_site(&["198.18.0.2"], "");
    let mut edge = Edge(Node::configure(XTR, &machine, &machine.config(&config)).unwrap());
    edge.launch("forward").unwrap();
    // Hosts that say nothing more, so that the node cannot simply learn them again.
    let [here, there] = ["02:00:00:00:aa:01", "02:00:00:00:aa:02"].map(|mac| mac.parse().unwrap());
    host.tap().send(&packets::note(there, here, "from here"));
    far.host.tap().send(&packets::note(host.mac, there, "from there"));
    let known = |edge: &Edge| {
        let of = |view, mac: xtr_model::MacAddr| rows(edge, view, json!({ "eid": mac })).len();
        [of("neighbors", here), of("map-cache", there)]
    };
    eventually("both to be learned", || known(&edge) == [1, 1]);

    let renumbered = format!("[[segment]]\nname = 'first'\niid = 7\n{config}");
    for (config, expected) in [
        (renumbered.clone(), [1, 1]),
        (renumbered.replace("flood =", "learn = false\nflood ="), [1, 0]),
    ] {
        let reloads = edge.log().matches("reloaded").count();
        edge.rewrite(&machine.config(&config)).unwrap();
        edge.process().signal(Signal::SIGHUP).unwrap();
        eventually("the reload", || edge.log().matches("reloaded").count() > reloads);
        assert_eq!(known(&edge), expected);
        host.assert_reaches(&far.host);
    }
}
