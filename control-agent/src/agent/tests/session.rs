//! Registration over TCP.

use xtr_wire::control::reliable::{Body, Deframer, Frame, Reason};

use super::*;

const TCP: &str = "transport = 'tcp'";

fn host() -> Eid {
    routed("10.1.0.7")
}

fn transport(fabric: &Fabric) -> String {
    fabric.server_row(A, "server", SERVER).transport
}

/// The EIDs that were registered over TCP since the last call.
fn streamed(fabric: &mut Fabric) -> Vec<Eid> {
    let mut input = Deframer::default();
    input.push(&std::mem::take(&mut fabric.network.segments).concat());
    let eid = |frame: Frame| {
        let Body::Registration(bytes) = frame.body else { panic!("{frame:?}") };
        let Ok(Message::Register(register)) = Message::parse(&bytes) else { panic!("{bytes:?}") };
        assert!(register.records.len() == 1 && verify(&bytes, KEY));
        xtr_lisp::decode_eid(&register.records[0].eid).unwrap()
    };
    std::iter::from_fn(|| input.next_frame().unwrap()).map(eid).collect()
}

fn say(fabric: &mut Fabric, body: Body) {
    fabric.stream_to(A, &Frame { id: 0, body }.to_bytes());
    fabric.settle();
}

#[test]
fn each_eid_is_sent_once_over_tcp_and_periodic_registration_stops() {
    let mut fabric = Fabric::with(IN_SERVER, TCP);
    let later = routed("10.1.0.8");
    [host(), later].into_iter().for_each(|eid| fabric.up(A, eid));
    fabric.run(seconds(3600));
    assert_eq!((fabric.registers().len(), streamed(&mut fabric)), (1, vec![host(), later]));
    assert_eq!((transport(&fabric), fabric.registered_at(later)), ("tcp".into(), vec![rloc(A)]));
    fabric.down(A, later);
    assert!(fabric.registered_at(later).is_empty());

    fabric.up(B, host());
    assert!(fabric.nodes[A].away.contains(&host()));
    fabric.up(A, host());
    assert!(fabric.nodes[B].away.contains(&host()));
    assert_eq!(fabric.registered_at(host()), [rloc(A)]);
}

#[test]
fn after_a_reset_by_another_anycast_server_all_is_registered_by_udp_and_then_by_tcp() {
    let mut fabric = Fabric::with(IN_SERVER, TCP);
    fabric.up(A, host());
    fabric.run(seconds(100));
    fabric.restart_server();
    fabric.reset_stream(A);
    fabric.settle();
    assert_eq!((transport(&fabric), fabric.registered_at(host())), ("udp".into(), vec![rloc(A)]));
    fabric.run(seconds(1));
    assert_eq!((transport(&fabric), fabric.counter(A, "tcp-sessions-lost")), ("tcp".into(), 1));
}

#[test]
fn a_server_that_refuses_or_ignores_tcp_is_served_by_udp_and_rarely_tried() {
    for is_mute in [false, true] {
        let mut fabric = Fabric::with(IN_SERVER, TCP);
        fabric.server =
            new_server(&format!("reliable-transport = false\n{SERVER_FILE}"), fabric.now);
        fabric.network.mutes_streams = is_mute;
        fabric.up(A, host());
        fabric.run(seconds(1200));
        assert_eq!(
            (transport(&fabric), fabric.registered_at(host())),
            ("udp".into(), vec![rloc(A)])
        );
        assert!((15..=27).contains(&fabric.network.connection_attempts.len()));
    }
}

#[test]
fn refreshes_and_rejections_are_obeyed_and_a_broken_or_mute_stream_is_left() {
    let mut fabric = Fabric::with(IN_SERVER, TCP);
    fabric.network.mutes_streams = true;
    let eids @ [v4, v6, mac] = [host(), routed("2001:db8:1::7"), bridged("02:00:00:00:00:07")];
    eids.iter().for_each(|&eid| fabric.up(A, eid));
    let prefix = |eid| encode_eid(eid, MacAfi::Ieee802);
    let instance = Address::Instance { iid: 100, mask_len: 32, address: Box::new(Address::None) };
    for (scope, rejected_only, named, expected) in [
        (0, false, None, &eids[..]),
        (1, false, Some(Prefix { address: instance, length: 0 }), &[v4, v6]),
        (2, false, Some(prefix(routed("::/0"))), &[v6]),
        (3, false, Some(prefix(routed("10.0.0.0/8"))), &[v4]),
        (4, false, Some(prefix(mac)), &[mac]),
        (0, true, None, &[v6]),
    ] {
        say(&mut fabric, Body::Refresh { scope, rejected_only, prefix: named });
        assert_eq!(streamed(&mut fabric), expected, "scope {scope}");
        [v4, mac].into_iter().for_each(|eid| say(&mut fabric, Body::Ack(prefix(eid))));
        say(&mut fabric, Body::Rejection { reason: Reason::NOT_A_SITE_PREFIX, prefix: prefix(v6) });
    }
    say(&mut fabric, Body::Other { kind: 65_000, data: vec![1, 2, 3] });
    let row = fabric.server_row(A, "server", SERVER);
    assert_eq!((&*row.state, &*row.transport, row.confirmed), ("rejecting", "tcp", 2));
    assert!(row.advice.unwrap().contains("refuses [100] 2001:db8:1::7/128"));

    fabric.stream_to(A, &[0, 18, 0, 12, 0, 0, 0, 0, 1, 2, 3, 4]);
    assert_eq!(transport(&fabric), "udp");
    fabric.run(seconds(2));
    say(&mut fabric, Body::Refresh { scope: 0, rejected_only: false, prefix: None });
    assert_eq!(transport(&fabric), "tcp");
    fabric.run(seconds(20));
    assert_eq!(
        (transport(&fabric), fabric.server_row(A, "server", SERVER).confirmed),
        ("udp".into(), 3)
    );
}
