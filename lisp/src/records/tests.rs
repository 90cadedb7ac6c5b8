use xtr_model::{Hop, Iid, Locator};
use xtr_wire::control::{LocatorRecord, PathHop, Prefix, Record};

use super::*;

fn eid(iid: u32, text: &str) -> Eid {
    Eid { iid: Iid(iid), address: text.parse().unwrap() }
}

fn ip(text: &str) -> Box<Address> {
    Box::new(Address::Ip(text.parse().unwrap()))
}

fn record(text: &str, locators: Vec<LocatorRecord>) -> Record {
    Record { eid: encode_eid(eid(7, text), MacAfi::default()), locators, ..Record::default() }
}

fn path(hops: &[&str]) -> Locator {
    Locator::via(hops.iter().map(|hop| Hop::new(hop.parse().unwrap())).collect()).unwrap()
}

#[test]
fn every_kind_of_eid_reads_back() {
    for text in [
        "10.1.0.0/16",
        "02:00:00:00:00:07",
        "ff:ff:ff:ff:ff:ff",
        "10.1.0.0/24->10.2.0.0/16",
        "2001:db8:1::/48->2001:db8:2::7",
        "10.1.0.7->232.1.1.1",
        "::/0->ff3e::1",
    ] {
        for eid in [eid(0, text), eid(7, text)] {
            let prefix = encode_eid(eid, MacAfi::Mac48);
            assert_eq!(decode_eid(&prefix), Some(eid));
            let multicast_info = matches!(prefix.address, Address::Multicast { .. });
            assert_eq!(multicast_info, eid.is_replication_list(), "{eid}");
        }
    }
}

#[test]
fn other_spellings_of_a_flow_are_read_and_impossible_ones_are_not() {
    let within = |iid, address| Box::new(Address::Instance { iid, mask_len: 0, address });
    let pair = |source, source_len, destination| {
        let address = Address::SourceDest { source_len, destination_len: 16, source, destination };
        decode_eid(&Prefix { address, length: 0 })
    };
    let to = || within(7, ip("10.2.3.4"));
    assert_eq!(pair(within(7, ip("10.1.0.9")), 24, to()), Some(eid(7, "10.1.0.0/24->10.2.0.0/16")));
    assert_eq!(pair(Box::default(), 0, to()), Some(eid(7, "0.0.0.0/0->10.2.0.0/16")));
    assert_eq!(pair(within(8, ip("10.1.0.0")), 24, to()), None, "two instances");
    assert_eq!(pair(ip("2001:db8::"), 32, to()), None, "two families");
    assert_eq!(pair(ip("10.1.0.0"), 33, to()), None);
}

#[test]
fn a_path_is_read_bare_or_wrapped_and_one_with_a_loop_is_left_out() {
    let mut good = Locator { priority: 2, weight: 75, ..path(&["192.0.2.9", "2001:db8::2"]) };
    good.path[0] = Hop { lookup: true, probe: false, strict: false, ..good.path[0] };
    let bare = encode_locator(&good);
    let first = PathHop { lookup: true, probe: false, strict: false, address: *ip("192.0.2.9") };
    assert_eq!(bare.address.path().unwrap()[0], first);
    let address = Address::List(vec![Address::None, bare.address.clone()]);
    let wrapped = LocatorRecord { address, ..bare.clone() };
    let looped = encode_locator(&path(&["192.0.2.9", "192.0.2.8", "192.0.2.9"]));
    let record = Record { version: 9, ..record("10.2.0.0/16", vec![bare, looped, wrapped]) };
    let mapping = decode_mapping(&record).unwrap();
    assert_eq!(rlocs_in(&record.locators), [good.address]);
    assert_eq!((mapping.locators, mapping.version), (vec![good.clone(), good], Some(9)));
}

#[test]
fn a_replication_list_may_hold_paths() {
    let members = [
        Locator::new("192.0.2.1".parse().unwrap()),
        path(&["192.0.2.9", "239.1.1.1", "192.0.2.2"]),
    ];
    let inside = vec![member_locator(&members)];
    for locators in [inside, members.iter().map(encode_locator).collect()] {
        let mapping = decode_mapping(&record("10.1.0.7->232.1.1.1", locators)).unwrap();
        assert_eq!(mapping.locators, members);
    }
    let unicast = record("10.2.0.0/16", members.iter().map(encode_locator).collect());
    assert_eq!(decode_mapping(&unicast).unwrap().locators, members[..1], "no group as a hop");
}

#[test]
fn records_are_cut_to_what_the_map_server_vouched_for() {
    let records =
        |texts: &[&str]| texts.iter().map(|text| record(text, vec![])).collect::<Vec<_>>();
    let vouched: Vec<_> =
        records(&["10.3.0.0/16", "10.203.0.0/16"]).into_iter().map(|record| record.eid).collect();
    assert_eq!(
        keep_vouched(records(&["10.2.0.0/16", "10.3.1.0/24", "10.192.0.0/10"]), &vouched),
        records(&["10.3.1.0/24", "10.203.0.0/16"])
    );
}
