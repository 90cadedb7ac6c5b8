//! Mappings that name a source, beside local subnets and multicast.

use super::*;

fn node_with(statics: &str) -> Pipeline {
    let config = format!(
        "underlay = {{ interfaces = ['up'] }}
         vrf = [{{ name = 'red', iid = 100, rtr = true, multicast = true }}]
         segment = [{{ name = 'lan', vrf = 'red', gateways = ['10.1.0.1/24', '2001:db8:1::1/64'] }}]
         port = [{{ interface = 'access', segment = 'lan' }}, {{ interface = 'trunk', segment = 'lan' }}]
         static = [{}]",
        statics.replace('@', "198.18.0.")
    );
    let mut writer = node(&config);
    writer.set_own_rlocs(vec![[198, 18, 0, 1].into()]);
    writer.commit();
    Pipeline::new(writer.tables().clone())
}

/// The last byte of each copy's outer destination.
fn peers(pipeline: &mut Pipeline, interface: InterfaceId, frame: &[u8]) -> Vec<u8> {
    let sent = outcomes(pipeline, interface, frame).into_iter();
    sent.filter(|(verdict, _)| *verdict == Verdict::Send(UNDERLAY))
        .map(|(_, frame)| frame[33])
        .collect()
}

fn to_group() -> Vec<u8> {
    udp((mac(10), [1, 0, 0x5e, 1, 2, 3]), "10.1.0.10", "239.1.2.3", 9, b"hello")
}

#[test]
fn a_default_route_for_a_source_takes_neither_local_subnets_nor_groups() {
    let mut pipeline = node_with(
        "{ iid = 100, eid = '10.1.0.0/25->0.0.0.0/0', rlocs = ['@7'] }, { iid = 100, eid = '10.2.0.0/24', rlocs = ['@2'] }",
    );
    assert_eq!(peers(&mut pipeline, ACCESS, &routed("10.2.0.7", 9, b"hello")), [7]);
    assert!(matches!(
        run(&mut pipeline, ACCESS, &routed("10.1.0.99", 9, b"hello")).0,
        Verdict::Hold { .. }
    ));
    let (mut reader, tables) = (Reader::new(), pipeline.tables.clone());
    let guard = reader.pin();
    let (flows, vrf) = (
        tables.view(&guard).flows().unwrap(),
        tables.view(&guard).topology.vrfs.iter().next().unwrap().id,
    );
    assert_eq!(flows.longest_match(vrf, [10, 1, 0, 10].into(), [239, 1, 2, 3].into()), None);
}

#[test]
fn paths_of_a_list_that_cross_each_other_do_not_loop() {
    let mut pipeline = node_with(
        "{ iid = 100, eid = '0.0.0.0/0->239.1.2.3', rlocs = [{ path = ['@1', '@2', '@8'] }, { path = ['@2', '@1', '@9'] }] }",
    );
    let from = |sender: &str| {
        let payload = [&hex::decode("0800000000006400").unwrap()[..], &to_group()].concat();
        udp((mac(2), mac(1)), sender, "198.18.0.1", 4789, &payload)
    };
    assert_eq!(peers(&mut pipeline, UNDERLAY, &from("198.18.0.50")), [2]);
    assert_eq!(peers(&mut pipeline, UNDERLAY, &from("198.18.0.2")), [9]);
}
