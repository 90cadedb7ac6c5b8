//! All that the agent and the server send, as tshark reads it.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::process::Command;

use super::*;

pub fn has_tshark() -> bool {
    super::shared_files::available(Command::new("tshark").arg("-v").output().is_ok(), "tshark")
}

/// Makes a fabric send one of everything.
fn busy_wire(mac_afi: u16) -> Vec<Packet> {
    let file = NODE_FILE.replace("[mapping]", &format!("[mapping]\nmac-afi = {mac_afi}"));
    let mut fabric = Fabric::with_file(&file.replace("key = ", "proxy-reply = false\nkey = "));
    fabric.nodes[B].rlocs.push(ip("2001:db8:ff::2"));
    fabric.connect(B);
    let no_instance = Eid { iid: Iid(0), ..routed("10.1.0.8") };
    for host in
        [routed("10.1.0.7"), routed("2001:db8:1::7"), no_instance, bridged("02:00:00:00:00:07")]
    {
        fabric.event(C, Event::Miss { eid: host, source: Some(ip("10.1.0.3")) });
        fabric.up(A, host);
        fabric.up(B, host);
        fabric.event(A, Event::AwayHit { eid: host, from: rloc(C) });
        fabric.down(B, host);
    }
    fabric.bind(A, bridged("10.1.0.7"), Some(MacAddr([2, 0, 0, 0, 0, 7])));
    fabric.miss(B, bridged("10.1.0.7"));
    fabric.up(A, Eid::broadcast(Iid(8010)));
    fabric.up(B, Eid::broadcast(Iid(8010)));

    let extras = "subscribe = true\nresolver.key = 'resolver-key'\nmap-version = 7\n\
                  echo-nonce = true";
    let vrf = "encap = 'lisp'\nsource-lookup = true\n\
               locators = [{ path = ['2001:db8:ff::9', '198.18.0.4'] }, '198.18.0.4']";
    let flow = "[[database]]\niid = 100\neid = '10.1.1.0/24->10.1.9.0/24'";
    for node in [C, D] {
        fabric.reload(node, &[(IN_MAPPING, extras), (IN_VRF, vrf), (AT_END, flow)]);
    }
    fabric.up(D, routed("10.1.0.9"));
    fabric.up(D, routed("10.1.0.3->232.1.1.1"));
    for eid in ["10.1.0.9", "10.1.9.9", "10.1.1.1->232.1.1.1"].map(routed) {
        fabric.event(C, Event::Miss { eid, source: Some(ip("10.1.1.1")) });
    }
    fabric.reload(C, &[(IN_MAPPING, "lisp-sec = true\nresolver.key = 'resolver-key'")]);
    fabric.miss(C, routed("10.1.0.10"));
    fabric.wire.into_iter().chain(fabric.probes).collect()
}

fn dissect(wire: &[Packet]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut dump = String::new();
    for packet in wire {
        let bytes: Vec<_> = packet.bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        writeln!(dump, "000000 {}", bytes.join(" ")).unwrap();
    }
    std::fs::write(folder.path().join("dump"), dump).unwrap();
    let run = |line: &str| {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        let output = command.args(words).current_dir(folder.path()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    run("text2pcap -u 4342,4342 dump capture");
    run("tshark -r capture -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields \
         -e lisp.type -e _ws.expert.message -e data.len -e lisp.lcaf.afi_list.mac \
         -e lisp.lcaf.rle_entry.level")
}

#[test]
fn tshark_finds_no_fault_with_any_message() {
    if !has_tshark() {
        return eprintln!("skipped: tshark is missing");
    }
    for mac_afi in [6, 16389] {
        let wire = busy_wire(mac_afi);
        let output = dissect(&wire);
        assert_eq!(output.lines().count(), wire.len());
        let (mut kinds, mut bound_macs) = (BTreeSet::new(), BTreeSet::new());
        for (line, packet) in output.lines().zip(&wire) {
            let columns: Vec<_> = line.split('\t').collect();
            let [kind, complaint, left_over, bound_mac, levels] = columns[..] else {
                panic!("{line}");
            };
            // tshark 4.0 knows neither the Map-Notify-Ack, nor MACs in a Multicast Info LCAF.
            let list = complaint.starts_with(&format!("Unexpected Source Prefix AFI ({mac_afi})"));
            assert!(complaint.is_empty() || list && !complaint.contains("Malformed"), "{line}");
            // Nor does it know LISP-SEC, or the xTR-ID after a subscription.
            let unknown = match &packet.message {
                _ if kind == "5" || kind == "8" => None,
                Message::Request(request) if request.identity.is_some() => Some(24),
                Message::Reply(MapReply { security: Some(data), .. }) => Some(data.len()),
                _ => Some(0),
            };
            let left_over = left_over.parse().unwrap_or(0);
            assert!(unknown.is_none_or(|bytes| left_over <= bytes), "{line}");
            assert!(levels.starts_with("128") || !list || kind == "8,1", "{line}");
            kinds.insert(kind);
            bound_macs.insert(bound_mac);
        }
        assert_eq!(kinds, ["1", "2", "3", "4", "5", "8", "8,1"].into());
        assert_eq!(bound_macs, ["", "02:00:00:00:00:07"].into());
    }
}
