//! `xtr trace` and `xtr capture`.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use xtr_lab::Process;
use xtr_model::MacAddr;

use crate::support::config::{bridged_site, routed_site};
use crate::support::{
    Edge, Fabric, Family, PATIENCE, Pair, Rig, Shell, eventually, packets, receive, squeezed,
};

const RULE: &str =
    "sgt = 10\n[[policy.rule]]\nfrom = 10\nprotocol = 'udp'\nports = [666]\naction = 'deny'\n";

fn pair() -> Pair {
    let config = |fabric: &Fabric, n| fabric.server() + &routed_site("vxlan-gbp", n) + RULE;
    Pair::start(Fabric::with_map_server(Family::V4), config).admitted()
}

/// Each of `parts` is there, in this order.
#[track_caller]
fn assert_tells(text: &str, parts: &[&str]) {
    println!("{text}");
    let whole = squeezed(text);
    let mut rest = whole.as_str();
    for part in parts {
        rest = rest
            .split_once(part)
            .unwrap_or_else(|| panic!("no {part:?} in its place in:\n{text}"))
            .1;
    }
}

fn watch(edge: &Edge, arguments: &str) -> Process {
    let mut process =
        edge.namespace().spawn_command("observer", &mut edge.command(arguments)).unwrap();
    process.wait_for_log("watching", PATIENCE).unwrap();
    process
}

#[test]
fn a_made_up_packet_is_traced_step_by_step_and_changes_nothing() {
    let Pair { a, b, .. } = &pair();
    let trace = |edge: &Edge, arguments: &str| edge.xtr(&format!("trace {arguments}")).unwrap();
    let mut wire = a.machine.wire();
    assert_tells(
        &trace(&a.edge, "10.1.0.10 10.2.0.20"),
        &[
            "in on eth1, 114 bytes: ICMP 10.1.0.10 > 10.2.0.20, TTL 64",
            "segment eth1 is a port of segment lan1",
            "lookup 10.2.0.20 in VRF red (IID 100), from group 10: no host and no mapping",
            "report the mapping system is asked for 10.2.0.20",
            "hold",
        ],
    );
    assert_eq!(a.edge.number("counters", "/control/misses"), 0);

    a.host.assert_reaches(&b.host);
    let before = a.edge.view("instances");
    let next_hop = format!("next-hop 198.18.0.2 at {}", b.machine.mac("eth0").unwrap());
    let traced =
        trace(&a.edge, "2001:db8:1::10 2001:db8:2::20 --protocol udp --port 9 --source-port 4000");
    assert_tells(
        &traced,
        &[
            "mapping 2001:db8:2::20/128 -> 198.18.0.2 (1/100); resolved",
            "ago, expires in",
            "locator 198.18.0.2",
            &next_hop,
            "> 198.18.0.2:4789, TTL 63; VXLAN, VNI 100, group 10, don't learn",
            "out on eth0",
        ],
    );
    assert_eq!(a.edge.view("instances"), before);
    // The real packet gets the very outer header that the trace showed.
    a.host.udp(&a.host.v6, 4000).send_to(b"the real one", (&*b.host.v6, 9)).unwrap();
    assert_tells(&traced, &[&format!("outer UDP {} >", wire.next_datagram("the real one").source)]);

    let arriving = "10.1.0.10 10.2.0.20 --peer 198.18.0.1 --sgt 10 --protocol udp --port";
    assert_tells(
        &trace(&b.edge, &format!("{arriving} 666")),
        &[
            "instance VRF red",
            "a local host",
            "host 02:00:00:00:02:14 on eth1, group 10",
            "policy rule 1 denies group 10 to group 10",
            "drop policy: ",
            "check ",
        ],
    );
    assert_tells(
        &trace(&b.edge, &format!("{arriving} 53")),
        &["the default permits", "out on eth1"],
    );
    assert_eq!(b.edge.drops("policy"), 0);
    assert_tells(
        &trace(&a.edge, "10.1.0.10 10.2.0.20 --size 1590"),
        &["drop too-big", "ICMP error", "out on eth1"],
    );
    assert_tells(
        &trace(&a.edge, "10.1.0.10 10.2.0.20 --protocol GRE --ttl 1"),
        &["protocol 47 10.1.0.10 > 10.2.0.20, TTL 1", "drop ttl", "ICMP error"],
    );
    let json: serde_json::Value =
        serde_json::from_str(&trace(&a.edge, "10.7.0.7 10.2.0.20 -i eth1 --json")).unwrap();
    assert_eq!(json["steps"][2]["drop"], "spoofed-source");

    for (arguments, words) in [
        ("10.7.0.7 10.2.0.20", "--interface or --peer"),
        ("10.1.0.10 2001:db8:2::20", "different IP versions"),
        ("10.1.0.10 10.2.0.20 -i eth1 --vlan 7", "no [[port]] has"),
        ("10.1.0.0/24 10.2.0.20", "needs --live"),
        ("--live -i eth9", "no interface"),
    ] {
        assert_tells(&a.edge.xtr(&format!("trace {arguments}")).unwrap_err().to_string(), &[words]);
    }
}

#[test]
fn a_flooded_frame_is_traced_to_each_copy() {
    let rig = Rig::start(Fabric::new(Family::V4), &bridged_site(&["198.18.0.2"], ""));
    let trace =
        |arguments| rig.site.edge.xtr(&format!("trace 10.1.0.10 10.1.0.20 -i eth1 {arguments}"));
    assert_tells(&trace("").unwrap_err().to_string(), &["--to-mac"]);
    eventually("the peer's next hop", || {
        squeezed(&trace("--to-mac 02:00:00:00:00:99").unwrap())
            .ends_with("copy on eth0, to 198.18.0.2")
    });
}

#[test]
fn real_packets_are_traced_from_their_miss_to_their_tunnel() {
    let Pair { a, b, .. } = &pair();
    let mut sender = watch(&a.edge, "trace --live 10.1.0.10 --port 9 --count 2");
    let mut receiver = watch(&b.edge, "trace --live --dropped --protocol udp");
    assert_tells(
        &a.edge.xtr("trace --live").unwrap_err().to_string(),
        &["another capture or live trace"],
    );
    let (socket, sink) = (a.host.udp(&a.host.v4, 0), b.host.udp(&b.host.v4, 9));
    for port in [9, 666] {
        socket.send_to(b"live", (&*b.host.v4, port)).unwrap();
    }
    assert_eq!(receive(&sink).0, b"live");
    assert!(sender.wait(PATIENCE).unwrap().success());
    assert_tells(
        &sender.log(),
        &["no host and no mapping", "hold", "release", "mapping 10.2.0.20/32", "out on eth0"],
    );
    assert!(!sender.log().contains(":666"));

    receiver.wait_for_log("check ", PATIENCE).unwrap();
    assert!(receiver.stop().unwrap().success());
    assert_tells(&receiver.log(), &["10.2.0.20:666", "rule 1 denies", "xtr: 1 packet"]);
}

/// A line for each packet, as tshark reads the file.
fn dissected(file: &Path) -> Vec<String> {
    let fields = "frame.interface_name frame.packet_flags_direction vxlan.vni ip.ttl frame.comment";
    let mut tshark = Command::new("tshark");
    tshark
        .args(["-T", "fields", "-r"])
        .arg(file)
        .args(fields.split(' ').flat_map(|field| ["-e", field]));
    let output = tshark.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines()
        .map(|line| squeezed(line).replace("0x00000001", "in").replace("0x00000002", "out"))
        .collect()
}

#[test]
fn a_capture_keeps_only_the_mac_or_the_destination_that_it_is_given() {
    let Pair { a, b, fabric } = &pair();
    a.host.assert_reaches(&b.host);
    let (socket, file) = (a.host.udp(&a.host.v4, 0), fabric.lab.dir().join("a.pcapng"));
    let sent_by = |last: u8, to: &str, text: &str| {
        let (gateway, source) = (MacAddr([0, 0, 0x5e, 0, 1, 1]), MacAddr([2, 0, 0, 0, 9, last]));
        let packet = packets::udp("10.7.0.7", to, 9, text);
        a.host.tap().send(&packets::ip_frame(gateway, source, &packet));
    };
    for filter in ["--mac 02:00:00:00:09:02", "--to 10.2.0.2"] {
        let mut capture = watch(&a.edge, &format!("capture -w {} {filter} -n 1", file.display()));
        socket.send_to(b"unwanted", (&*b.host.v4, 9)).unwrap();
        sent_by(1, "10.2.0.1", "unwanted");
        sent_by(2, "10.2.0.2", "the one");
        assert!(capture.wait(PATIENCE).unwrap().success());
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        assert!(text.contains("the one") && !text.contains("unwanted"), "{filter}");
    }
}

#[test]
fn a_capture_has_packets_before_and_after_and_drops_with_their_reason() {
    let Pair { a, b, fabric } = &pair();
    a.host.assert_reaches(&b.host);
    let file = fabric.lab.dir().join("b.pcapng");
    let mut capture = watch(
        &b.edge,
        &format!("capture -w {} --from 10.1.0.10 --protocol udp -n 4", file.display()),
    );
    let (socket, sink) = (a.host.udp(&a.host.v4, 0), b.host.udp(&b.host.v4, 9));
    a.host.assert_reaches(&b.host);
    socket.send_to(b"passes", (&*b.host.v4, 9)).unwrap();
    receive(&sink);
    // It outlasts a change of the tables.
    eventually("two packets", || {
        std::fs::read(&file).unwrap().windows(6).filter(|bytes| bytes == b"passes").count() == 2
    });
    let counted = b.edge.view("instances")[0].take();
    let config = std::fs::read_to_string(b.edge.config_path()).unwrap();
    std::fs::write(b.edge.config_path(), config + "[[segment]]\nname = 'more'\niid = 7\n").unwrap();
    b.edge.xtr("reload").unwrap();
    assert_eq!(b.edge.view("instances")[1], counted);
    socket.send_to(b"denied", (&*b.host.v4, 666)).unwrap();
    assert!(capture.wait(PATIENCE).unwrap().success());
    assert_eq!(
        dissected(&file),
        ["eth0 in 100 63,63", "eth1 out 62", "eth0 in 100 63,63", "eth0 100 63,63 dropped: policy"]
    );

    // A reader that has stopped holds no traffic up.
    let mut stalled = watch(&b.edge, "capture -w /dev/null");
    stalled.signal(Signal::SIGSTOP).unwrap();
    a.host.assert_tcp(&b.host, &b.host.v4, 5_000_000);
    stalled.signal(Signal::SIGCONT).unwrap();
    a.host.assert_tcp(&b.host, &b.host.v4, 100_000);
    b.edge.assert_accounts_balance();
    assert!(stalled.stop().unwrap().success());

    let piped = b.edge.command("capture -w - --duration 0.1").output().unwrap();
    assert!(
        piped.status.success() && piped.stdout.starts_with(&[0x0a, 0x0d, 0x0d, 0x0a]),
        "{piped:?}"
    );
}
