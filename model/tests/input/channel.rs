//! The channel's lines, damaged.

use std::fmt::Debug;

use proptest::prelude::*;
use proptest::sample::select;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xtr_model::channel::{self, Command, Event, Open, Reply};
use xtr_model::views::MapCacheRow;
use xtr_model::{EidAddress, Flow, MacAddr};

use crate::{seeded, spliced, splices};

const LINES: &[&str] = &[
    r#"{"type":"hello","version":1}"#,
    r#"{"type":"query","version":1,"view":"map-cache","filter":{"iid":1,"eid":"10.0.0.0/8"}}"#,
    r#"{"type":"eid-up","iid":8010,"eid":"2001:db8::7/128","mac":"0200.0000.0001"}"#,
    r#"{"type":"miss","iid":100,"eid":"10.1.0.7->239.1.1.1","source":"10.1.0.7"}"#,
    r#"{"type":"hint","iid":1,"from":"::1","source":"10.0.0.1","destination":"10.0.0.2","versions":[1,2]}"#,
    r#"{"type":"restore-host","iid":1,"eid":"02-00-00-00-00-01","mac":"02:00:00:00:00:01","interface":"eth1","vlan":7}"#,
    r#"{"type":"nonce","rloc":"198.18.0.2","nonce":{"value":7,"wants_echo":true}}"#,
    r#"{"type":"install","iid":1,"eid":"10.2.0.0/24","version":9,"locators":[{"address":"::2","priority":1,"weight":9,"path":[{"address":"::2","strict":true}]}]}"#,
    r#"{"row":{"iid":1,"eid":"::/0","action":"drop","source":"resolved","expires_in":60}}"#,
];

/// Whether the line is a `Message`. If so, it must be written as one line that reads the same.
fn reads_as<Message: DeserializeOwned + Serialize + PartialEq + Debug>(line: &[u8]) -> bool {
    let Ok(message) = serde_json::from_slice::<Message>(line) else { return false };
    let mut written = Vec::new();
    channel::encode(&message, &mut written);
    assert_eq!(written.iter().position(|&byte| byte == b'\n'), Some(written.len() - 1));
    assert_eq!(serde_json::from_slice::<Message>(&written).unwrap(), message);
    true
}

fn is_any_message(line: &[u8]) -> bool {
    let readers =
        [reads_as::<Open>, reads_as::<Event>, reads_as::<Command>, reads_as::<Reply<MapCacheRow>>];
    readers.map(|reads| reads(line)).contains(&true)
}

#[test]
fn each_sample_is_a_known_message() {
    for line in LINES {
        let is_known = serde_json::from_str(line).is_ok_and(|event: Event| event != Event::Unknown)
            || serde_json::from_str(line).is_ok_and(|order: Command| order != Command::Unknown)
            || reads_as::<Open>(line.as_bytes())
            || reads_as::<Reply<MapCacheRow>>(line.as_bytes());
        assert!(is_known && is_any_message(line.as_bytes()), "{line}");
    }
}

#[test]
fn a_line_that_is_all_nesting_is_refused() {
    let room = channel::MAX_LINE / 2;
    assert!(!is_any_message(format!(r#"{{"type":"install","x":{}"#, "[".repeat(room)).as_bytes()));
    assert!("->".repeat(room).parse::<EidAddress>().is_err());
}

fn prefix(address: std::net::IpAddr, length: u8) -> ipnet::IpNet {
    let longest = if address.is_ipv4() { 32 } else { 128 };
    ipnet::IpNet::new_assert(address, length % (longest + 1)).trunc()
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn a_damaged_line_is_refused_or_reads_back(line in select(LINES), damage in splices()) {
        is_any_message(&spliced(line, damage));
    }

    #[test]
    fn every_eid_reads_back_from_its_text(
        (one, other, mac, lengths) in any::<(std::net::IpAddr, std::net::IpAddr, [u8; 6], [u8; 2])>(),
    ) {
        let (source, destination) = (prefix(one, lengths[0]), prefix(other, lengths[1]));
        for eid in [EidAddress::Ip(source), EidAddress::Mac(MacAddr(mac))] {
            prop_assert_eq!(eid.to_string().parse(), Ok(eid));
        }
        let flow = EidAddress::Flow(Flow { source, destination });
        let expected = (one.is_ipv4() == other.is_ipv4()).then_some(flow);
        prop_assert_eq!(flow.to_string().parse().ok(), expected);
    }
}
