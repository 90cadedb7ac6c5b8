//! The fast path must do exactly what the slow path does, and neither may allocate.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xtr_model::views::MappingSource;
use xtr_model::{Eid, Iid, Locator, Mapping};

use super::*;
use crate::pipeline::observe::Purpose;
use crate::rcu::wait_for_readers;
use crate::tables::{Lookup, OwnerId, TableId};

const RULES: &str = "policy.rule = [{ from = 10, ports = [22], action = 'deny' }, { to = 10, protocol = 'udp', action = 'permit' }]\n";
const BY_PREFIX: &str =
    "policy.group = [{ prefix = '10.2.0.0/25', sgt = 20 }, { prefix = '10.3.0.0/16', sgt = 30 }]";
const BY_MAC: &str = "policy.group = [{ mac = '02:00:00:00:00:14', sgt = 20 }]";
/// Senders, local receivers and remote ones on the bridged segment.
const BY_OWN_PREFIX: &str = "policy.group = [{ prefix = '10.1.0.0/27', sgt = 10 }, { iid = 200, prefix = '10.1.0.11/32', sgt = 0 },
    { prefix = '2001:db8:1::10/124', sgt = 7 }, { prefix = '2001:db8:1::20/128', sgt = 10 }]";

/// For each interface, frames that are forwarded, of every shape that the fast path takes.
fn plain_frames() -> [(InterfaceId, Vec<Vec<u8>>); 3] {
    let (mut access, mut trunk, mut underlay) = (Vec::new(), Vec::new(), Vec::new());
    for (subnet, remotes) in [
        ("10.1.0.", ["10.2.0.7", "10.3.0.7"]),
        ("2001:db8:1::", ["2001:db8:2::7", "2001:db8:3::7"]),
    ] {
        let host = |number| format!("{subnet}{number}");
        for (frames, own, other) in [(&mut access, 10, 11), (&mut trunk, 11, 10)] {
            let ways = [
                (GATEWAY, remotes[0].into()),
                (GATEWAY, remotes[1].into()),
                (GATEWAY, host(other)),
                (mac(other), host(other)),
                (mac(20), host(20)),
            ];
            frames.extend(
                ways.map(|(to_mac, to)| udp((mac(own), to_mac), &host(own), &to, 23, b"hello")),
            );
        }
        for (rloc, number) in [("198.18.0.", 10), ("2001:db8:f::", 11)] {
            let frame = udp((mac(20), mac(number)), remotes[0], &host(number), 23, b"hello");
            let next = if subnet.contains(':') { 2 } else { 1 };
            underlay.extend([
                tunnelled(rloc, 4789, "8800000a00006400", &frame),
                tunnelled(rloc, 4789, "8840000a0000c800", &frame),
                tunnelled(rloc, 4789, "080000000000c800", &frame),
                tunnelled(rloc, 4790, "0c0000030000c800", &frame),
                tunnelled(
                    rloc,
                    4790,
                    &format!("0c000080000064000001000{next}0000000a"),
                    &frame[14..],
                ),
                tunnelled(rloc, 4341, "0800000000006400", &frame[14..]),
            ]);
        }
    }
    [
        (ACCESS, access),
        (TRUNK, trunk.iter().map(|frame| tagged(frame, 5)).collect()),
        (UNDERLAY, underlay),
    ]
}

/// The trunk also has an outside router on VLAN 6, and the VRF re-encapsulates.
fn border(encap: &str, rloc: &str, more: &str) -> TableWriter {
    let routes = "route = [{ vrf = 'red', prefix = '10.9.0.0/16', via = '172.31.0.2' }, { vrf = 'red', prefix = '2001:db8:9::/48', via = '2001:db8:31::2' }, { vrf = 'red', prefix = '0.0.0.0/0', via = '172.31.0.2' }]\n";
    let link = "{ name = 'out', vrf = 'red', gateways = ['172.31.0.1/30', '2001:db8:31::1/64'], handoff = true }";
    let config = config(encap, rloc, &format!("{routes}{more}"))
        .replace("iid = 100, encap", "iid = 100, rtr = true, encap")
        .replace("1::1/64\"] }", &format!("1::1/64\"] }}, {link}"))
        .replace("vlan = 5, segment = \"lan\" }", "vlan = 5, segment = 'lan' }, { interface = 'trunk', vlan = 6, segment = 'out', sgt = 10 }");
    let mut writer = node(&config);
    for router in ["172.31.0.2", "2001:db8:31::2"] {
        writer.add_host(PortId(2), MacAddr(mac(9)), router.parse().unwrap()).unwrap();
    }
    writer.commit();
    writer
}

/// As [`plain_frames`], with those that only pass through a [`border`].
fn border_frames() -> [(InterfaceId, Vec<Vec<u8>>); 3] {
    let mut all = plain_frames();
    let [_, (_, trunk), (_, underlay)] = &mut all;
    for [outside, local, remote, host] in [
        ["10.9.0.7", "10.1.0.10", "10.2.0.7", "10.3.0.7"],
        ["2001:db8:9::7", "2001:db8:1::10", "2001:db8:2::7", "2001:db8:3::7"],
    ] {
        trunk.extend(
            [local, remote, host]
                .map(|to| tagged(&udp((mac(9), GATEWAY), outside, to, 23, b"hello"), 6)),
        );
        for (rloc, to) in ["198.18.1.", "2001:db8:e::"]
            .into_iter()
            .flat_map(|rloc| [outside, remote, host].map(|to| (rloc, to)))
        {
            let frame = udp((mac(20), GATEWAY), local, to, 23, b"hello");
            underlay.push(tunnelled(rloc, 4789, "8800000a00006400", &frame));
            underlay.push(tunnelled(rloc, 4341, "0800000000006400", &frame[14..]));
        }
    }
    all
}

fn damaged_batch(plain: &[Vec<u8>], random: &mut SmallRng) -> Vec<Vec<u8>> {
    (0..BATCH).map(|_| mutated(plain.choose(random).unwrap(), random)).collect()
}

fn mutated(frame: &[u8], random: &mut SmallRng) -> Vec<u8> {
    let mut frame = frame.to_vec();
    for _ in 0..random.random_range(0..3) {
        let at = random.random_range(0..frame.len());
        frame[at] = match random.random_range(0..3) {
            0 => frame[at] ^ 1 << random.random_range(0..8),
            1 => *[0, 1, 2, 3, 6, 22, 44, 58, 255].choose(random).unwrap(),
            _ => random.random(),
        };
    }
    match random.random_range(0..20) {
        0 => frame.truncate(random.random_range(0..frame.len())),
        1 => frame
            .resize(*[frame.len() + 7, 1450, 1464, 1465, 1514, 1519].choose(random).unwrap(), 0),
        _ => {}
    }
    frame
}

fn totals(pipeline: &Pipeline) -> Vec<u64> {
    let counters = pipeline.counters();
    let named = [&counters.generated, &counters.answered];
    let tunnelled = (0..3)
        .map(TableId)
        .flat_map(|table| [counters.encapsulated(table), counters.decapsulated(table)]);
    let drops = DropReason::ALL.iter().map(|&reason| counters.drops(reason));
    named
        .into_iter()
        .chain(tunnelled)
        .chain(drops)
        .chain((0..67).map(|rule| counters.rule_hits(rule)))
        .map(|counter| counter.get())
        .collect()
}

#[test]
fn lanes_and_the_general_path_agree_on_damaged_frames_of_every_shape() {
    let mut random = SmallRng::seed_from_u64(1);
    let policies = [
        String::new(),
        RULES.to_owned(),
        format!("{RULES}{BY_PREFIX}"),
        format!("{RULES}{BY_MAC}"),
        format!("{RULES}{BY_OWN_PREFIX}"),
        // The rules that matter come after the first block.
        RULES.replacen('[', &format!("[{}", "{ from = 99, action = 'deny' }, ".repeat(64)), 1)
            + BY_PREFIX,
    ];
    for (encap, rloc) in ["vxlan", "vxlan-gbp", "vxlan-gpe", "lisp", "lisp-gpe"]
        .into_iter()
        .flat_map(|encap| [(encap, "198.18.0."), (encap, "2001:db8:f::")])
    {
        for (policy, is_border) in
            policies.iter().flat_map(|policy| [(policy, false), (policy, true)])
        {
            let (mut writer, shapes) = match is_border {
                true => (border(encap, rloc, policy), border_frames()),
                false => (node(&config(encap, rloc, policy)), plain_frames()),
            };
            assert_agreement(
                &mut writer,
                &shapes,
                &mut random,
                &format!("{encap} {rloc} {policy}"),
            );
        }
    }
}

#[test]
fn they_agree_under_the_guards_and_with_groups_set_at_run_time() {
    let mut random = SmallRng::seed_from_u64(5);
    let routing = r#", gateways = ["10.1.0.1/24", "2001:db8:1::1/64"]"#;
    for (guards, is_routed) in
        [("guard", true), ("source-guard", true), ("guard", false), ("source-guard", false)]
    {
        let text = config(
            "vxlan-gbp",
            "198.18.0.",
            &format!("{RULES}policy.group = [{{ mac = '02:00:00:00:00:0b', sgt = 9 }}]"),
        );
        let text = text.replace("iid = 200, encap", &format!("{guards} = true, iid = 200, encap"));
        let mut writer = node(&if is_routed {
            text
        } else {
            text.replace(routing, "").replace(r#"vrf = "red", "#, "")
        });
        writer.assign_group(MacAddr(mac(11)), Some(xtr_model::Sgt(10))).unwrap();
        writer.add_station(PortId(1), MacAddr(mac(11))).unwrap();
        for address in ["10.1.0.11", "2001:db8:1::11"] {
            writer.add_host(PortId(1), MacAddr(mac(11)), address.parse().unwrap()).unwrap();
        }
        writer.commit();
        let mut shapes = plain_frames();
        for (subnet, port) in [("10.1.0.", 68), ("2001:db8:1::", 546)] {
            for (source, to_mac, port) in
                [(10, mac(11), port), (10, GATEWAY, port), (12, mac(11), 23)]
            {
                shapes[0].1.push(udp(
                    (mac(10), to_mac),
                    &format!("{subnet}{source}"),
                    &format!("{subnet}11"),
                    port,
                    b"hello",
                ));
            }
        }
        assert_agreement(&mut writer, &shapes, &mut random, &format!("{guards} {is_routed}"));
        let bridged = udp((mac(10), mac(20)), "10.1.0.10", "10.1.0.20", 23, b"hello");
        assert_all_take_the_fast_path(&writer, [(ACCESS, vec![bridged])]);
    }
}

#[test]
fn groups_by_prefix_keep_bridged_frames_on_the_fast_path() {
    let config = config("vxlan-gbp", "198.18.0.", &format!("{RULES}{BY_OWN_PREFIX}"));
    assert_all_take_the_fast_path(&node(&unlearning(config)), plain_frames());
}

#[test]
fn they_agree_on_default_routes_source_mappings_and_spreads_of_any_width() {
    let mut random = SmallRng::seed_from_u64(6);
    for (encap, width) in [("vxlan-gbp", 3), ("vxlan", 8), ("vxlan", 9), ("lisp-gpe", 20)] {
        let mut writer = node(&unlearning(config(encap, "198.18.0.", RULES)));
        let spread = |first: u8| {
            let locator =
                |at| Locator { weight: 1 + at, ..Locator::new([198, 18, 0, first + at].into()) };
            (0..width).map(locator).collect()
        };
        let mut shapes = plain_frames();
        for (eids, first) in [
            (["0.0.0.0/0", "::/0"], 10),
            (["10.1.0.10/32->0.0.0.0/0", "2001:db8:1::10/128->2001:db8::/32"], 40),
        ] {
            for eid in eids.map(|it| Eid { iid: Iid(100), address: it.parse().unwrap() }) {
                writer
                    .install(Mapping::positive(eid, spread(first)), MappingSource::Resolved)
                    .unwrap();
            }
            for (peer, _) in writer.take_changed_peers() {
                writer.set_reachability(peer, by_way_of(2, peer, 1500));
            }
            writer.commit();
            shapes[0].1.splice(..0, (0..40).map(|port| routed("99.0.0.1", 100 + port, b"hello")));
            assert_all_take_the_fast_path(&writer, shapes.clone());
            let mut with_others = shapes.clone();
            with_others[0].1.extend(
                ["10.1.0.99", "127.0.0.1", "169.254.0.1"].map(|to| routed(to, 9, b"hello")),
            );
            assert_agreement(
                &mut writer,
                &with_others,
                &mut random,
                &format!("{encap} {width} {eids:?}"),
            );
        }
    }
}

#[test]
fn they_agree_whichever_tables_are_large() {
    let mut random = SmallRng::seed_from_u64(4);
    let mut writer = node(&config("vxlan-gbp", "198.18.0.", &format!("{RULES}{BY_MAC}")));
    // Host routes first, and then more prefixes than those.
    for (count, lengths) in [(15_000, [32, 128]), (60_000, [24, 48])] {
        for number in 0..count {
            let v4 = Ipv4Addr::from(0x1400_0000 + (number << 8));
            let v6 = Ipv6Addr::from(0x3000 << 112 | u128::from(number) << 80);
            for (address, len) in [IpAddr::from(v4), v6.into()].into_iter().zip(lengths) {
                install(&mut writer, IpNet::new_assert(address, len), 2);
            }
        }
        writer.commit();
        let (tables, mut reader) = (writer.tables().clone(), Reader::new());
        let guard = reader.pin();
        let view = tables.view(&guard);
        assert!(Ipv4Addr::is_table_large(&view) && Ipv6Addr::is_table_large(&view));
        assert_eq!(Ipv6Addr::is_table_mostly_missed(&view), lengths[0] < 32);
        drop(guard);
        assert_agreement(&mut writer, &plain_frames(), &mut random, &format!("{lengths:?}"));
        assert_all_take_the_fast_path(&writer, plain_frames().into_iter().take(2));
    }
}

fn install(writer: &mut TableWriter, prefix: IpNet, peer: u8) {
    let locators = vec![Locator::new([198, 18, 0, peer].into())];
    let mapping = Mapping::positive(Eid::prefix(Iid(100), prefix), locators);
    writer.install(mapping, MappingSource::Resolved).unwrap();
}

fn assert_agreement(
    writer: &mut TableWriter,
    shapes: &[(InterfaceId, Vec<Vec<u8>>)],
    random: &mut SmallRng,
    case: &str,
) {
    let (mut both, mut general) =
        (Pipeline::new(writer.tables().clone()), Pipeline::new(writer.tables().clone()));
    for (round, (interface, plain)) in shapes.iter().cycle().take(18).enumerate() {
        writer.set_link(*interface, 1500, round % 2 == 0);
        let now = Duration::from_secs(round as u64);
        let frames = damaged_batch(plain, random);
        let seen = |packet: &Packet<'_>, verdict| {
            let is_sent = matches!(verdict, Verdict::Send(_));
            (verdict, is_sent.then(|| packet.bytes().to_vec()))
        };
        let together: Vec<_> = with_batch(*interface, &frames, |batch| {
            both.process(batch, now);
            batch.iter().map(|packet| seen(packet, packet.verdict())).collect()
        });
        with_batch(*interface, &frames, |batch| {
            for ((packet, frame), expected) in batch.iter_mut().zip(&frames).zip(together) {
                let verdict = general.retry(packet, now, Attempt::First);
                let alone = seen(packet, verdict);
                assert_eq!(alone, expected, "{case} {}", hex::encode(frame));
            }
        });
        assert_eq!(totals(&both), totals(&general), "{case}");
    }
}

#[test]
fn the_fast_path_follows_each_change_of_the_next_hop_at_once_and_then_has_a_rewrite_again() {
    let mut writer = node(&config("vxlan", "198.18.0.", ""));
    let (tables, peer) = (writer.tables().clone(), IpAddr::from([198, 18, 0, 2]));
    let (mut pipeline, mut reader) = (Pipeline::new(tables.clone()), Reader::new());
    let frame = routed("10.3.0.7", 9, b"hello");
    let mut has_rewrite = || {
        let guard = reader.pin();
        let view = tables.view(&guard);
        let table = view.topology.table_of_iid(Iid(100)).unwrap();
        view.remote_rewrite(view.entry(table, [10, 3, 0, 7])).is_some()
    };
    for neighbor in [7, 8] {
        writer.set_reachability(peer, by_way_of(neighbor, peer, 1500));
        assert_eq!(run(&mut pipeline, ACCESS, &frame).1[..6], mac(neighbor));
        wait_for_readers(|| {
            writer.commit();
            has_rewrite()
        });
        assert_eq!(run(&mut pipeline, ACCESS, &frame).1[..6], mac(neighbor));
    }
    writer.set_reachability(peer, Reachability::NoRoute);
    assert_drops(&mut pipeline, [(ACCESS, frame, DropReason::NoLocator)]);
}

#[test]
fn they_agree_on_frames_longer_than_the_fast_path_can_see() {
    for (encap, rloc) in [("vxlan", "198.18.0."), ("lisp", "198.18.0."), ("vxlan", "2001:db8:f::")]
    {
        let writer = node_with_mtu(&config(encap, rloc, ""), 9000);
        let mut pipeline = Pipeline::new(writer.tables().clone());
        for len in (1740..1760).chain([3000]) {
            let frame = routed("10.3.0.7", 9, &vec![0x5a; len]);
            let general = with_batch(ACCESS, std::slice::from_ref(&frame), |batch| {
                let verdict = pipeline.retry(&mut batch[0], Duration::ZERO, Attempt::First);
                (verdict, batch[0].bytes().to_vec())
            });
            assert_eq!(general.0, Verdict::Send(UNDERLAY));
            assert_eq!(run(&mut pipeline, ACCESS, &frame), general, "{encap} {rloc} {len}");
        }
    }
}

#[test]
fn among_many_prefixes_the_fast_path_still_prefers_each_host_route() {
    let mut writer = node(&config("vxlan", "198.18.0.", ""));
    let host = |number: u32| Ipv4Addr::from(0x1400_0007 + (number << 8));
    for number in 0..60_000 {
        let lengths = if number % 4 == 0 { &[(24, 2), (32, 3)][..] } else { &[(24, 2)] };
        for &(len, peer) in lengths {
            install(&mut writer, IpNet::new_assert(host(number).into(), len), peer);
        }
    }
    writer.commit();
    let (mut reader, counters) = (Reader::new(), Counters::new_zeroed());
    let guard = reader.pin();
    let view = writer.tables().view(&guard);
    assert!(Ipv4Addr::is_table_mostly_missed(&view));
    let numbers = (0..250).map(|step| step * 239);
    let frames: Vec<_> =
        numbers.clone().map(|number| routed(&host(number).to_string(), 9, b"hello")).collect();
    with_batch(ACCESS, &frames, |batch| {
        let walks = RefCell::default();
        assert!(crate::pipeline::fast_path::run(
            &Context::new(view, &counters, &walks, &view.topology[ACCESS]),
            batch
        ));
        for (packet, number) in batch.iter().zip(numbers) {
            assert_eq!(packet.bytes()[33], if number % 4 == 0 { 3 } else { 2 }, "{}", host(number));
        }
    });
}

#[test]
fn no_mapping_makes_an_address_routable_that_is_not() {
    let unroutable = ["169.254.169.254", "127.0.0.1", "240.0.0.1", "fe80::7"];
    for as_prefix in [false, true] {
        let statics = unroutable.map(|address| {
            let host = IpNet::from(address.parse::<IpAddr>().unwrap());
            let eid = if as_prefix { host.supernet().unwrap() } else { host };
            format!("{{ iid = 100, eid = '{eid}', rlocs = ['198.18.0.2'] }},")
        });
        let config = config("vxlan", "198.18.0.", "")
            .replace("static = [", &format!("static = [{}", statics.concat()));
        let frames = unroutable.map(|to| {
            let from = if to.contains(':') { "2001:db8:1::10" } else { "10.1.0.10" };
            (ACCESS, udp((mac(10), GATEWAY), from, to, 9, b"hello"), DropReason::Unroutable)
        });
        assert_drops(&mut Pipeline::new(node(&config).tables().clone()), frames);
    }
}

#[test]
fn a_carried_packet_is_opened_here_even_if_a_mapping_covers_this_node() {
    let config = config("lisp", "198.18.0.", "")
        .replace(
            "vrf = [{",
            "vrf = [{ name = 'core', iid = 7, encap = 'lisp', rtr = true }, { carrier = 'core',",
        )
        .replace(
            "static = [",
            "static = [{ iid = 7, eid = '198.18.0.0/24', rlocs = ['198.18.0.3'] },",
        );
    let tenant = udp((mac(20), mac(10)), "10.2.0.7", "10.1.0.10", 9, b"hello");
    let carried = tunnelled("198.18.0.", 4341, "0800000000006400", &tenant[14..]);
    let frame = tunnelled("198.18.0.", 4341, "0800000000000700", &carried[14..]);
    let mut pipeline = Pipeline::new(node(&config).tables().clone());
    assert_eq!(run(&mut pipeline, UNDERLAY, &frame).0, Verdict::Send(ACCESS));
}

#[test]
fn a_lisp_header_with_hints_is_reported_only_while_they_are_wanted() {
    let mut writer = node(&config("lisp", "198.18.0.", ""));
    let mut pipeline = Pipeline::new(writer.tables().clone());
    let inner = udp((mac(20), mac(10)), "10.2.0.7", "10.1.0.10", 9, b"hello");
    let with_nonce = tunnelled("198.18.0.", 4341, "8812345600006400", &inner[14..]);
    for is_wanted in [false, true] {
        if is_wanted {
            writer.set_site_status(OwnerId::LISP, Iid(100), Default::default()).unwrap();
        }
        assert_eq!(run(&mut pipeline, UNDERLAY, &with_nonce).0, Verdict::Send(ACCESS));
        assert_eq!(matches!(pipeline.punt_queue.pop(), Some(Punt::Hint(_))), is_wanted);
    }
}

/// A frame that might teach something takes the slow path.
fn unlearning(config: String) -> String {
    config.replace("flood =", "learn = false, flood =")
}

#[test]
fn every_plain_frame_takes_the_fast_path() {
    let config = unlearning(config("vxlan-gbp", "198.18.0.", RULES));
    assert_all_take_the_fast_path(&node(&config), plain_frames());
}

#[test]
fn so_does_every_frame_that_passes_through_a_border() {
    let frames = border_frames().into_iter().zip(plain_frames());
    let only_new =
        frames.map(|((interface, mut all), (_, plain))| (interface, all.split_off(plain.len())));
    assert_all_take_the_fast_path(&border("vxlan-gbp", "198.18.0.", RULES), only_new);
}

fn assert_all_take_the_fast_path(
    writer: &TableWriter,
    frames: impl IntoIterator<Item = (InterfaceId, Vec<Vec<u8>>)>,
) {
    let (mut reader, counters) = (Reader::new(), Counters::new_zeroed());
    let guard = reader.pin();
    let view = writer.tables().view(&guard);
    for (interface, frames) in frames {
        let walks = RefCell::default();
        let context = Context::new(view, &counters, &walks, &view.topology[interface]);
        with_batch(interface, &frames, |batch| {
            assert!(crate::pipeline::fast_path::run(&context, batch), "{interface:?}");
            assert!(batch.iter().all(|packet| matches!(packet.verdict(), Verdict::Send(_))));
        });
    }
}

#[test]
fn no_packet_makes_the_pipeline_allocate() {
    let mut random = SmallRng::seed_from_u64(2);
    let config = config("vxlan-gbp", "198.18.0.", &format!("{RULES}{BY_MAC}"));
    let writer = node(&with_keys(&config, "mss-clamp = true, allow = ['198.18.0.0/24']"));
    let observer = |purpose| {
        Some(Arc::new(Observer::new(purpose, Default::default(), writer.topology().clone(), 1000)))
    };
    let mut pipelines =
        [None, observer(Purpose::Trace), observer(Purpose::Capture)].map(|observer| {
            let mut pipeline = Pipeline::new(writer.tables().clone());
            pipeline.set_observer(observer);
            pipeline
        });
    let mut spare = Spare::new(None);
    let mut kinds = std::collections::HashSet::new();
    for (round, (interface, plain)) in plain_frames().iter().cycle().take(45).enumerate() {
        let pipeline = &mut pipelines[round / 15];
        let mut frames = damaged_batch(plain, &mut random);
        frames[0] = fragmentable(routed("10.3.0.7", 9, &[0; 1472]));
        with_batch(*interface, &frames, |batch| {
            let allocations = allocation_counter::measure(|| {
                pipeline.process(batch, Duration::ZERO);
                for packet in &*batch {
                    spare.finish(pipeline, packet);
                }
            });
            assert_eq!(allocations.count_total, 0);
            kinds.extend(batch.iter().map(|packet| std::mem::discriminant(&packet.verdict())));
        });
    }
    assert!(kinds.len() >= 4, "packets were sent, dropped, held and flooded");
}
