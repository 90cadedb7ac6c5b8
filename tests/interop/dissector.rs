//! tshark reads what the nodes and the Map-Server send.

use std::collections::BTreeSet;
use std::fs::File;
use std::process::Command;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::support::config::{bridged, port, routed_site};
use crate::support::{ENCAPS, Fabric, Family, Shell, Tap, eventually};

const FAULTS: &str = "_ws.malformed || _ws.expert.severity == error || ip.checksum.status == 0 \
    || udp.checksum.status == 0 || icmp.checksum.status == 0 || icmpv6.checksum.status == 0";

#[derive(Default)]
struct Capture(Vec<Vec<u8>>);

impl Capture {
    /// The distinct lines of `fields` among the packets that match `filter`.
    fn read(&self, filter: &str, fields: &str) -> BTreeSet<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer = PcapWriter::new(File::create(&file).unwrap()).unwrap();
        for frame in &self.0 {
            let packet = PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap();
            writer.write_packet(&packet).unwrap();
        }
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
        tshark.args(["-T", "fields", "-E", "separator=/s", "-E", "occurrence=f", "-Y", filter]);
        tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
        // Ubuntu's AppArmor profile limits the files that tshark may open.
        let output = tshark.args(["-r", "-"]).stdin(File::open(&file).unwrap()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        // Later releases spell flags as words.
        let text =
            String::from_utf8(output.stdout).unwrap().replace("True", "1").replace("False", "0");
        text.lines().map(|line| line.trim_end().to_owned()).collect()
    }

    #[track_caller]
    fn assert_shows(&self, filter: &str, fields: &str, expected: &[&str]) {
        assert_eq!(Vec::from_iter(self.read(filter, fields)), expected, "{filter}");
    }

    /// Records two sites as they start, register, resolve and ping.
    fn record(&mut self, family: Family, encap: &str, proxy: bool) {
        let fabric = Fabric::with_map_server(family);
        let server = fabric.map_server.as_ref().unwrap().1.clone();
        let machines = [fabric.attach(1), fabric.attach(2), server];
        let hosts = [1, 2].map(|n| fabric.host(&machines[usize::from(n) - 1], "eth1", n, 10));
        // The kernel would leave the control messages' checksums for hardware to finish.
        for machine in &machines {
            machine.sh("ethtool --offload eth0 tx off");
        }
        let mut taps: Vec<Tap> = machines.iter().map(|machine| machine.wire()).collect();
        taps.extend(hosts.iter().map(|host| host.tap()));
        let edges = [1, 2].map(|n| {
            let index = usize::from(n) - 1;
            let lan = (bridged() + &port("eth2", 1)).replace("lan1", "bridge");
            let neighbour = fabric.host(&machines[index], "eth2", 9, 10 * n);
            let site = routed_site(encap, n)
                + &format!("sgt = {}\n", if encap.ends_with("gpe") { 0 } else { 4660 });
            let config = format!("{}proxy-reply = {proxy}\n{site}{lan}", fabric.server());
            let edge = machines[index].start(&config);
            edge.admit(100, &hosts[index]);
            neighbour.announce();
            edge.wait_until_registered(8010, &neighbour.v4);
            edge
        });
        hosts[0].assert_reaches(&hosts[1]);
        hosts[0].udp(&hosts[0].v6, 0).send_to(b"odd", (&*hosts[1].v6, 9)).unwrap();
        for address in hosts[1].addresses() {
            assert!(hosts[0].attempt(&format!("ping -c 1 -t 1 {address}")).contains("exceeded"));
        }
        fabric.lig(100, "203.0.113.7");
        eventually("a probe", || edges[0].number("counters", "/control/probes-answered") > 0);
        self.0.extend(taps.iter_mut().flat_map(|tap| tap.frames().to_vec()));
    }
}

#[test]
fn tshark_finds_no_fault_and_the_expected_fields() {
    let mut capture = Capture::default();
    for encap in ENCAPS {
        capture.record(Family::V4, encap, true);
        capture.record(Family::V6, encap, false);
    }
    // tshark 4.0 cannot read the MACs in the Multicast Info LCAF of a replication list.
    let faults = format!("({FAULTS}) && !(lisp.lcaf.type == 9)");
    capture.assert_shows(&faults, "frame.number _ws.col.Info _ws.expert.message", &[]);

    let echo = "(icmp.type == 8 || icmpv6.type == 128)";
    capture.assert_shows(
        &format!("udp.dstport == 4789 && {echo}"),
        "vxlan.vni vxlan.flag_g vxlan.flag_d vxlan.flag_a vxlan.gbp",
        &["100 0 0 0 0", "100 1 1 0 4660"],
    );
    capture.assert_shows(
        &format!("udp.dstport == 4790 && {echo}"),
        "vxlan.vni vxlan.i_bit vxlan.p_bit vxlan.next_proto",
        &["100 1 1 1", "100 1 1 2"],
    );
    let lisp = format!("udp.dstport == 4341 && {echo}");
    capture.assert_shows(&lisp, "lisp-data.iid lisp-data.flags.iid", &["100 1"]);
    // Probes, Map-Reply, Map-Register, Map-Notify and the ECM around each Map-Request.
    let routed = "lisp.lcaf.iid == 100";
    capture.assert_shows(routed, "lisp.type", &["1", "2", "3", "4", "8"]);
    capture.assert_shows("lisp.type == 3", "lisp.keyid lisp.authlen", &["0x0002 32"]);
}
