//! The LCAFs that no capture holds, as tshark reads them from us.

use xtr_wire::control::*;
use xtr_wire::ip::udp_datagram;

use crate::tshark;

fn ip(text: &str) -> Box<Address> {
    Box::new(Address::Ip(text.parse().unwrap()))
}

/// A capture of one IP packet.
fn capture(packet: &[u8]) -> Vec<u8> {
    let (length, raw_ip) = (packet.len() as u32, 101);
    let words = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, raw_ip, 0, 0, length, length];
    [&words.map(u32::to_le_bytes).concat(), packet].concat()
}

#[test]
fn tshark_reads_our_flows_groups_paths_and_versions() {
    let (source, destination) = (ip("10.1.0.0"), ip("10.2.0.0"));
    let flow = Address::SourceDest { source_len: 24, destination_len: 16, source, destination };
    let (source, group) = (ip("10.1.0.7"), ip("232.1.1.1"));
    let group = Address::Multicast { iid: 100, source_len: 32, group_len: 31, source, group };
    let hop = |text, lookup, probe| PathHop { lookup, probe, strict: false, address: *ip(text) };
    let path = Address::Path(vec![hop("192.0.2.9", true, false), hop("2001:db8::2", false, true)]);
    let list = Address::Replication(vec![Replica { level: 128, address: *ip("192.0.2.3") }]);
    let records = [(flow, path, 4095), (group, list, 0)].map(|(eid, address, version)| Record {
        eid: Prefix { address: eid, length: 16 },
        version,
        locators: vec![LocatorRecord { address, ..LocatorRecord::default() }],
        ..Record::default()
    });
    let reply = Message::Reply(MapReply { records: records.into(), ..MapReply::default() });
    let end = "192.0.2.1:4342".parse().unwrap();
    let capture = capture(&udp_datagram(end, end, &reply.to_bytes()).unwrap());

    let expected = [
        ("-elisp.lcaf.srcdst.src.ipv4", "10.1.0.0"),
        ("-elisp.lcaf.srcdst.src.masklen", "24"),
        ("-elisp.lcaf.srcdst.dst.ipv4", "10.2.0.0"),
        ("-elisp.lcaf.srcdst.dst.masklen", "16"),
        ("-elisp.lcaf.mcinfo_iid", "100"),
        ("-elisp.lcaf.mcinfo.src.ipv4", "10.1.0.7"),
        ("-elisp.lcaf.mcinfo.src.masklen", "32"),
        ("-elisp.lcaf.mcinfo.grp.ipv4", "232.1.1.1"),
        ("-elisp.lcaf.mcinfo.grp.masklen", "31"),
        ("-elisp.lcaf.elp_hop.ipv4", "192.0.2.9"),
        ("-elisp.lcaf.elp_hop.ipv6", "2001:db8::2"),
        ("-elisp.lcaf.elp_hop.flags", "0x0004,0x0002"),
        ("-elisp.lcaf.rle_entry.level", "128"),
        ("-elisp.lcaf.rle_entry.ipv4", "192.0.2.3"),
        ("-elisp.mapping.ver", "4095,0"),
        ("-e_ws.expert.message", "\n"),
    ];
    let arguments = [&["-r", "-", "-Tfields"][..], &expected.map(|(field, _)| field)].concat();
    let Some(text) = tshark(&arguments, &capture) else { return };
    assert_eq!(text, expected.map(|(_, value)| value).join("\t"));
}
