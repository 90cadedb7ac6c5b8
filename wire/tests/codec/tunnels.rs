//! Tunnel headers against their specifications, and against tshark's reading of the captures.

use std::process::Command;

use proptest::prelude::*;
use xtr_wire::tunnel::*;

use crate::{available, shared};

fn header(vni: u32, payload: Payload, group: u16, applied: bool, dont_learn: bool) -> TunnelHeader {
    TunnelHeader { vni, payload, tag: GroupTag { group, applied }, dont_learn }
}

#[test]
fn each_format_has_its_bytes_in_both_directions() {
    use Payload::*;
    for (format, family, header, bytes) in [
        (
            Format::Vxlan,
            Family::Vxlan,
            header(0x123456, Ethernet, 0, false, false),
            "0800000012345600",
        ),
        (Format::VxlanGbp, Family::Vxlan, header(7, Ethernet, 0, false, true), "0840000000000700"),
        (
            Format::VxlanGbp,
            Family::Vxlan,
            header(7, Ethernet, 0x102, true, true),
            "8848010200000700",
        ),
        (Format::VxlanGbp, Family::Vxlan, header(7, Ethernet, 0, true, false), "8808000000000700"),
        (Format::VxlanGpe, Family::VxlanGpe, header(7, Ipv6, 0, false, false), "0c00000200000700"),
        (
            Format::VxlanGpe,
            Family::VxlanGpe,
            header(7, Ipv4, 9, false, false),
            "0c000080000007000001000100000009",
        ),
        (Format::Lisp, Family::Lisp, header(0, Ipv4, 0, false, false), "0000000000000000"),
        (Format::Lisp, Family::Lisp, header(7, Ipv4, 0, false, false), "0800000000000700"),
        (
            Format::LispGpe,
            Family::Lisp,
            header(7, Ethernet, 9, true, false),
            "0c000080000007000001000380000009",
        ),
    ] {
        let mut emitted = header.emit(format).to_vec();
        if format.needs_shim(header.tag) {
            emitted.extend(header.emit_shim());
        }
        assert_eq!(hex::encode(&emitted), bytes, "{format:?}");
        if let Some(prebuilt) =
            VxlanHeader::new(format, header.vni, header.dont_learn, header.tag.applied)
        {
            let mut copy = prebuilt;
            copy.fill_from(&prebuilt, header.tag.group);
            assert_eq!(hex::encode(zerocopy::IntoBytes::as_bytes(&copy)), bytes);
        }
        emitted.push(0x45);
        assert_eq!(TunnelHeader::parse(family, &emitted), Ok((header, &[0x45][..])), "{format:?}");
    }
}

#[test]
fn a_field_counts_only_with_its_flag() {
    let parse = |family, bytes| {
        TunnelHeader::parse(family, &hex::decode(bytes).unwrap()).map(|(header, _)| header)
    };
    let plain = Ok(header(7, Payload::Ethernet, 0, false, false));
    assert_eq!(parse(Family::Vxlan, "0808006400000700"), plain, "a group without G");
    assert_eq!(parse(Family::VxlanGpe, "0800000100000700"), plain, "a next protocol without P");
    assert_eq!(
        parse(Family::VxlanGpe, "0c00008100000700090200031111111122222222"),
        plain,
        "an unknown shim"
    );
    assert_eq!(
        parse(Family::Lisp, "c0abcdef0000070160"),
        Ok(header(0, Payload::Ipv6, 0, false, false)),
        "status bits without I"
    );
    assert_eq!(parse(Family::Vxlan, "0000000000000700"), Err(TunnelError::MissingVni));
    assert_eq!(
        parse(Family::VxlanGpe, "1c00000100000700"),
        Err(TunnelError::Unsupported),
        "version 1"
    );
    assert_eq!(parse(Family::Lisp, "0900000000000700"), Err(TunnelError::Unsupported), "encrypted");
    assert_eq!(parse(Family::VxlanGpe, "0c0000800000070000010001"), Err(TunnelError::Truncated));
}

#[test]
fn every_captured_tunnel_packet_reads_as_tshark_reads_it() {
    let Some(folder) = shared("captures") else { return };
    if !available(Command::new("tshark").arg("-v").output().is_ok(), "tshark") {
        return;
    }
    let files = [folder.clone(), folder.join("peers")]
        .into_iter()
        .flat_map(|folder| folder.read_dir().unwrap());
    let fields = [
        "udp.dstport",
        "udp.payload",
        "vxlan.vni",
        "lisp-data.iid",
        "vxlan.gbp",
        "vxlan.flag_a",
        "vxlan.flag_d",
        "frame.protocols",
    ];
    let mut seen = std::collections::BTreeSet::new();
    for path in files
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.to_string_lossy().contains(".pcap"))
    {
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(&path).args([
            "-Y",
            "vxlan || lisp-data",
            "-T",
            "fields",
            "-E",
            "occurrence=f",
        ]);
        let output = tshark.args(fields.iter().flat_map(|field| ["-e", field])).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        for line in String::from_utf8(output.stdout).unwrap().lines() {
            let [port, bytes, vni, iid, group, applied, dont_learn, layers] =
                line.split('\t').collect::<Vec<_>>()[..]
            else {
                panic!("{line}")
            };
            let family = match port {
                "4790" => Family::VxlanGpe,
                "4341" => Family::Lisp,
                _ => Family::Vxlan,
            };
            let inner = layers
                .split(':')
                .skip_while(|layer| *layer != "udp")
                .find(|layer| !matches!(*layer, "udp" | "vxlan" | "lisp-data"))
                .unwrap();
            let payload =
                [("eth", Payload::Ethernet), ("ip", Payload::Ipv4), ("ipv6", Payload::Ipv6)]
                    .into_iter()
                    .find(|(name, _)| *name == inner);
            let (number, is_set) =
                (|text: &str| text.parse().unwrap_or(0), |text| matches!(text, "1" | "True"));
            let expected = payload.map(|(_, payload)| {
                header(
                    number(vni) + number(iid),
                    payload,
                    number(group) as u16,
                    is_set(applied),
                    is_set(dont_learn),
                )
            });
            let parsed =
                TunnelHeader::parse(family, &hex::decode(bytes).unwrap()).map(|(header, _)| header);
            assert_eq!(
                parsed,
                expected.ok_or(TunnelError::Unsupported),
                "{}: {line}",
                path.display()
            );
            seen.insert(format!("{port} {inner}"));
        }
    }
    assert_eq!(
        Vec::from_iter(seen),
        ["4341 ip", "4341 ipv6", "4789 eth", "4790 ip", "4790 ipv6", "4790 nsh"]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 5000, ..Default::default() })]

    #[test]
    fn parsing_any_bytes_consumes_a_header_or_fails(bytes: Vec<u8>) {
        for family in [Family::Vxlan, Family::VxlanGpe, Family::Lisp] {
            if let Ok((header, rest)) = TunnelHeader::parse(family, &bytes) {
                prop_assert!(header.vni < 1 << 24 && rest.len() + HEADER_LEN <= bytes.len());
            }
        }
    }
}
