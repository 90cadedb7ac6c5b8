//! The tables against naive models, and under concurrent change.

mod swaps;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::atomic::AtomicBool;

use ipnet::IpNet;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xtr_model::config::{Config, Policy, PolicyAction, PolicyRule};
use xtr_model::views::MappingSource::{Learned, Resolved, Static};
use xtr_model::{Eid, Iid, Locator, Mapping, NegativeAction, Sgt};

use super::*;
use crate::rcu::Reader;

const CONFIG: &str = r#"
underlay = { interfaces = ["up"] }
vrf = [{ name = "a", iid = 1 }, { name = "b", iid = 2 }, { name = "lan", iid = 3 }]
segment = [{ name = "lan", vrf = "lan", gateways = ["10.1.0.1/24"] }, { name = "l2", iid = 4 }]
port = [{ interface = "p", segment = "lan" }, { interface = "q", segment = "l2" }]
"#;

fn writer() -> TableWriter {
    TableWriter::new(&Config::parse(CONFIG).unwrap()).unwrap()
}

fn peer(number: u8) -> IpAddr {
    Ipv4Addr::new(198, 18, 0, number).into()
}

fn reachable(writer: &mut TableWriter) {
    for (rloc, _) in writer.take_changed_peers() {
        let hop = NextHop {
            interface: InterfaceId(0),
            own_mac: MacAddr::ZERO,
            neighbor_mac: MacAddr::ZERO,
            source: peer(0),
            mtu: 1500,
            weight: 1,
        };
        writer.set_reachability(rloc, Reachability::Via(vec![hop]));
    }
    writer.commit();
}

fn install(writer: &mut TableWriter, eid: Eid, number: u8) {
    writer.install(Mapping::positive(eid, vec![Locator::new(peer(number))]), Resolved).unwrap();
}

/// Where an address leads, by the single lookup and by the batched one, which must agree.
fn lookup(tables: &Tables, reader: &mut Reader, iid: u32, address: IpAddr) -> Option<IpAddr> {
    let guard = reader.pin();
    let view = tables.view(&guard);
    let table = view.topology.table_of_iid(Iid(iid)).unwrap();
    let peer_of = |route| Some(view.next_hops(route)?.pick(0)?.peer());
    let single = peer_of(view.longest_match(table, address).route);
    if view.entry(table, address).route == Route::NONE {
        let (mut walks, mut found) = (Walks::default(), None);
        view.start_walk(&mut walks, (3, true), table, address);
        view.start_walk(&mut walks, (4, false), table, address);
        view.resolve(&mut walks, address.is_ipv6(), |at, route| found = Some((at, peer_of(route))));
        let is_left = !view.is_current();
        assert!(found == Some((3, single)) || is_left, "{address}: {found:?}, not {single:?}");
    } else {
        assert!(match address {
            IpAddr::V4(address) => address.may_have_entry(&view, table),
            IpAddr::V6(address) => address.may_have_entry(&view, table),
        });
    }
    single
}

/// Few bits vary, so that prefixes nest, collide and share long runs.
fn address(varying: u128, random: &mut SmallRng) -> IpAddr {
    let bits = random.random::<u128>() & varying;
    if random.random() {
        Ipv4Addr::from((bits >> 96) as u32).into()
    } else {
        Ipv6Addr::from(bits).into()
    }
}

/// In small steps, so that the walk pauses everywhere.
fn all_mappings(writer: &TableWriter) -> Vec<(Mapping, xtr_model::views::MappingSource)> {
    let mut walk = writer.walk_mappings();
    let candidates = std::iter::from_fn(|| writer.next_candidates(&mut walk, 7)).flatten();
    let best = candidates.filter(|candidate| candidate.is_best);
    let plain = |xtr_model::TunnelMapping { eid, locators, action, mac, version }| {
        let locators = locators.into_iter().map(|it| it.locator).collect();
        Mapping { eid, locators, action, mac, version }
    };
    best.map(|it| (plain(it.mapping), it.owner.source())).collect()
}

#[test]
fn longest_match_agrees_with_a_naive_model_in_each_instance() {
    let any_length = |host: IpNet| 0..=host.prefix_len();
    compare_with_a_naive_model(0xc113_0483_0000_0100_8000_0000_0020_0003, any_length);
}

#[test]
fn so_it_does_for_prefixes_about_as_long_as_a_shortcuts_block() {
    let near_a_block = |host: IpNet| if host.addr().is_ipv4() { 19..=30 } else { 43..=54 };
    compare_with_a_naive_model(0x8001_17a4_0017_a400 << 64, near_a_block);
}

#[test]
fn and_for_prefixes_about_as_long_as_the_first_byte() {
    compare_with_a_naive_model(0xdb90 << 112, |_| 0..=12);
}

#[test]
fn and_for_prefixes_that_are_mostly_alone_in_their_blocks() {
    let within_a_block = |host: IpNet| if host.addr().is_ipv4() { 24..=31 } else { 48..=66 };
    compare_with_a_naive_model(0x7f80_0083_0000_8103_c000 << 48, within_a_block);
}

fn compare_with_a_naive_model(varying: u128, lengths: fn(IpNet) -> RangeInclusive<u8>) {
    let (mut writer, mut reader, mut random) =
        (writer(), Reader::new(), SmallRng::seed_from_u64(1));
    let (tables, mut model, mut installed) = (writer.tables().clone(), HashMap::new(), Vec::new());
    for step in 0..40_000 {
        let iid = random.random_range(1..=2);
        // Grows and shrinks in turn, down to nothing.
        if installed.is_empty() || random.random_bool(if step / 2000 % 2 == 0 { 0.7 } else { 0.2 })
        {
            let host = IpNet::from(address(varying, &mut random));
            let prefix = IpNet::new_assert(host.addr(), random.random_range(lengths(host)));
            let (eid, number) = (Eid::prefix(Iid(iid), prefix), random.random_range(1..20));
            install(&mut writer, eid, number);
            model.insert(eid, peer(number));
            installed.push(eid);
        } else {
            let eid = installed.swap_remove(random.random_range(0..installed.len()));
            writer.remove(eid, Resolved).unwrap();
            model.remove(&eid);
        }
        reachable(&mut writer);
        let asked = address(varying, &mut random);
        let mut covering = std::iter::successors(Some(IpNet::from(asked)), IpNet::supernet);
        let expected =
            covering.find_map(|prefix| model.get(&Eid::prefix(Iid(iid), prefix)).copied());
        assert_eq!(lookup(&tables, &mut reader, iid, asked), expected, "step {step}: {asked}");
        assert_eq!(writer.mapping_count(), model.len());
        if step % 1000 == 0 {
            let mut listed = HashMap::new();
            for (mapping, _) in all_mappings(&writer) {
                assert!(listed.insert(mapping.eid, mapping.locators[0].address).is_none())
            }
            assert_eq!(listed, model);
        }
    }
}

#[test]
fn readers_always_find_what_stays_while_the_tables_grow_and_shed() {
    let mut writer = writer();
    let host = |number: u32| IpAddr::from(Ipv4Addr::from(0x1400_0000 + number * 4));
    let subnet = |number: u32| IpNet::new_assert(host(number + 1_000_000), 30);
    for number in (0..1000).map(|number| number * 100) {
        install(&mut writer, Eid::host(Iid(1), host(number)), 1);
        install(&mut writer, Eid::prefix(Iid(1), subnet(number)), 2);
    }
    reachable(&mut writer);
    let (tables, is_done) = (writer.tables().clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut reader = Reader::new();
            for number in (0..1000)
                .map(|number| number * 100)
                .cycle()
                .take_while(|_| !is_done.load(Ordering::Relaxed))
            {
                assert_eq!(lookup(&tables, &mut reader, 1, host(number)), Some(peer(1)));
                assert_eq!(lookup(&tables, &mut reader, 1, subnet(number).addr()), Some(peer(2)));
            }
        });
        let others = || (0..100_000).filter(|number| number % 100 != 0);
        for eids in [
            others().map(|n| Eid::host(Iid(1), host(n))).collect::<Vec<_>>(),
            others().map(|n| Eid::prefix(Iid(1), subnet(n))).collect(),
        ] {
            for (number, &eid) in eids.iter().enumerate() {
                install(&mut writer, eid, 3);
                if let Some(old) = number.checked_sub(40_000) {
                    writer.remove(eids[old], Resolved).unwrap();
                }
                writer.commit();
            }
        }
        is_done.store(true, Ordering::Relaxed);
    });
    assert_eq!(all_mappings(&writer).len(), 2000 + 2 * 40_000);
}

#[test]
fn a_local_host_wins_over_a_mapping_in_either_order() {
    let (address, mac) = (IpAddr::from([10, 1, 0, 7]), MacAddr([2, 0, 0, 0, 0, 7]));
    for is_host_first in [true, false] {
        let mut writer = writer();
        for is_host in [is_host_first, !is_host_first] {
            if is_host {
                writer.add_host(PortId(0), mac, address).unwrap()
            } else {
                install(&mut writer, Eid::host(Iid(3), address), 1)
            }
        }
        let mut reader = Reader::new();
        let guard = reader.pin();
        let view = writer.tables().view(&guard);
        let entry = view.entry(view.topology.table_of_iid(Iid(3)).unwrap(), address);
        assert_eq!(view.host(entry.local).map(Host::mac), Some(mac));
    }
}

#[test]
fn a_sender_is_settled_exactly_where_its_host_is() {
    let config =
        CONFIG.replace("port = [", "port = [{ interface = 'r', segment = 'lan', sgt = 7 }, ");
    let mut writer = TableWriter::new(&Config::parse(&config).unwrap()).unwrap();
    let (tables, mut reader) = (writer.tables().clone(), Reader::new());
    let (vrf, mut random) =
        (writer.topology().table_of_iid(Iid(3)).unwrap(), SmallRng::seed_from_u64(3));
    // Each of the first two pairs shares a place. The last two have the same first four bytes.
    let addresses =
        ["10.1.0.2", "10.5.0.2", "2001:db8::2", "2001:db8::1:0:2", "10.1.0.3", "a01:3::"]
            .map(|text| Address::Ip(text.parse().unwrap()));
    let places = [(0, 1), (0, 2), (1, 1), (1, 2)]
        .map(|(port, n)| (PortId(port), MacAddr([2, 0, 0, 0, 0, n])));
    let mut settled = 0;
    for step in 0..2000 {
        let (address, (port, mac)) =
            (*addresses.choose(&mut random).unwrap(), *places.choose(&mut random).unwrap());
        match random.random_range(0..4) {
            0 => writer.set_local(
                vrf,
                address,
                *[Local::NONE, Local::AWAY].choose(&mut random).unwrap(),
            ),
            1 => writer.watch_host(vrf, address, random.random()),
            _ => writer.set_host(vrf, address, port, mac, false).unwrap(),
        }
        let guard = reader.pin();
        let view = tables.view(&guard);
        for (address, (port, mac)) in
            addresses.into_iter().flat_map(|one| places.map(|place| (one, place)))
        {
            let expected = view.settled_host(writer.local(vrf, address), port, mac).map(Host::sgt);
            let found =
                view.sender((port, vrf), &EthernetHeader::new(MacAddr::ZERO, mac, 0), address);
            assert_eq!(found.group(), expected, "step {step}: {address:?} at {mac} on {port:?}");
            settled += usize::from(expected == Some(Sgt(7)));
        }
    }
    assert!(settled > 1000);
}

#[test]
fn every_host_of_a_subnet_has_a_place_among_the_senders() {
    let mut writer = writer();
    let host = |number: u32| {
        let [a, b, c, d] = number.to_be_bytes();
        (MacAddr([2, 0, a, b, c, d]), IpAddr::from(Ipv4Addr::from(0x0a01_0000 + number)))
    };
    for (mac, address) in (2..5000).map(host) {
        writer.add_host(PortId(0), mac, address).unwrap();
    }
    for (mac, address) in (2..5000).map(host) {
        let key = senders::Key::new(PortId(0), mac.to_bits(), address.into());
        assert!(writer.tables().senders.view().get(key).is_some(), "{address}");
    }
}

#[test]
fn sources_rank_static_then_resolved_then_learned_then_negative() {
    let (mut writer, eid) = (writer(), Eid::mac(Iid(4), MacAddr([2, 0, 0, 0, 0, 1])));
    let positive = || Mapping::positive(eid, vec![Locator::new(peer(1))]);
    let ranked = [
        (Mapping::negative(eid, NegativeAction::Drop), Resolved),
        (positive(), Learned),
        (positive(), Resolved),
        (positive(), Static),
    ];
    for (rank, winner) in ranked.iter().enumerate() {
        for (mapping, source) in
            ranked[..=rank].iter().rev().filter(|other| other == &winner || other.1 != winner.1)
        {
            writer.install(mapping.clone(), *source).unwrap();
        }
        assert_eq!(all_mappings(&writer), std::slice::from_ref(winner));
    }
    writer.remove(eid, Resolved).unwrap();
    assert_eq!(writer.mapping_count(), 1);
}

#[test]
fn flows_split_by_weight_among_the_best_locators_that_have_a_route() {
    let (mut writer, address) = (writer(), IpAddr::from([10, 9, 0, 1]));
    let locator =
        |number, priority, weight| Locator { priority, weight, ..Locator::new(peer(number)) };
    let locators = vec![locator(1, 1, 75), locator(2, 1, 25), locator(3, 2, 0), locator(4, 255, 1)];
    writer.install(Mapping::positive(Eid::host(Iid(1), address), locators), Static).unwrap();
    reachable(&mut writer);
    for (lost, expected) in [
        (None, [75, 25, 0, 0]),
        (Some(1), [0, 100, 0, 0]),
        (Some(2), [0, 0, 100, 0]),
        (Some(3), [0; 4]),
    ] {
        if let Some(number) = lost {
            writer.set_reachability(peer(number), Reachability::NoRoute);
        }
        let mut reader = Reader::new();
        let guard = reader.pin();
        let view = writer.tables().view(&guard);
        let next_hops = view
            .next_hops(view.entry(view.topology.table_of_iid(Iid(1)).unwrap(), address).route)
            .unwrap();
        let picks: Vec<_> = (0..100)
            .filter_map(|flow| next_hops.pick(flow * (u32::MAX / 100) + (1 << 20)))
            .map(Tunnel::peer)
            .collect();
        assert_eq!(
            [1, 2, 3, 4]
                .map(|number| picks.iter().filter(|&&picked| picked == peer(number)).count()),
            expected
        );
    }
}

#[test]
fn the_first_matching_rule_decides_however_many_there_are() {
    let mut random = SmallRng::seed_from_u64(2);
    let rules: Vec<_> = (0..200)
        .map(|_| PolicyRule {
            from: Some(Sgt(random.random_range(0..30))).filter(|_| random.random_bool(0.95)),
            to: Some(Sgt(random.random_range(0..6))).filter(|_| random.random_bool(0.9)),
            protocol: [None, Some(6), Some(17)][random.random_range(0..3)],
            ports: (0..random.random_range(0..3))
                .map(|_| random.random_range(0..8))
                .map(|low| low..=low + 1)
                .collect(),
            action: if random.random() { PolicyAction::Deny } else { PolicyAction::Permit },
        })
        .collect();
    let compiled = rules::Rules::new(
        &Policy { default: PolicyAction::Deny, rules: rules.clone(), groups: Vec::new() },
        &Default::default(),
    );
    for _ in 0..20_000 {
        let (from, to) = (Sgt(random.random_range(0..32)), Sgt(random.random_range(0..7)));
        let (protocol, port) = ([6, 17, 47][random.random_range(0..3)], random.random_range(0..10));
        let first = rules.iter().position(|rule| {
            rule.from.is_none_or(|group| group == from)
                && rule.to.is_none_or(|group| group == to)
                && rule.protocol.is_none_or(|number| number == protocol)
                && (rule.ports.is_empty()
                    || protocol != 47 && rule.ports.iter().any(|range| range.contains(&port)))
        });
        let expected =
            first.map_or((rules.len(), PolicyAction::Deny), |index| (index, rules[index].action));
        assert_eq!(
            compiled.decide(
                from,
                to,
                Service { protocol: Field::Known(protocol), port: Field::Known(port) }
            ),
            expected
        );
        let permitting = (expected.1 == PolicyAction::Permit).then_some(expected.0);
        assert_eq!(compiled.permitting(from, to, protocol, port), permitting);
        let among_first = compiled.first.permitting(from, to, protocol, port);
        assert_eq!(among_first, permitting.filter(|&rule| rule < 64));
    }
}
