//! Telling the Map-Server what is here.

use RegistrationState::{Local, Registered, Registering};

use super::*;

fn register_seconds(fabric: &Fabric) -> Vec<u64> {
    fabric.registers().iter().map(|(packet, _)| packet.at.as_secs()).collect()
}

#[test]
fn an_eid_is_registered_at_once_then_periodically_and_withdrawn_at_once() {
    for auth in ["hmac-sha-1", "hmac-sha-256"] {
        let mut fabric = Fabric::with(r#"key = "lab-key""#, &format!("auth = {auth:?}"));
        let host = routed("10.1.0.7");
        fabric.up(A, host);
        assert_eq!(fabric.state(A, host), Some(Registered));
        fabric.run(seconds(250));
        assert_eq!(fabric.registered_at(host), [rloc(A)]);
        fabric.down(A, host);
        assert!(fabric.registered_at(host).is_empty());
        fabric.run(seconds(250));
        assert_eq!(register_seconds(&fabric), [0, 60, 120, 180, 240, 250]);
        assert!(fabric.registers().is_sorted_by(|(_, first), (_, next)| first.nonce < next.nonce));
    }
}

#[test]
fn an_unanswered_registration_backs_off_to_a_minute() {
    let mut fabric = Fabric::new().without_server();
    fabric.up(A, routed("10.1.0.7"));
    fabric.run(seconds(200));
    assert_eq!(register_seconds(&fabric), [0, 1, 3, 7, 15, 31, 63, 123, 183]);
    assert_eq!(fabric.state(A, routed("10.1.0.7")), Some(Registering));
}

#[test]
fn many_eids_share_messages_that_fit_any_mtu() {
    let mut fabric = Fabric::new();
    for number in 0..5000 {
        let eid = routed(&format!("10.1.{}.{}", number / 250, number % 250));
        fabric.nodes[A].agent.handle_event(fabric.now, Event::EidUp { eid, mac: None });
    }
    fabric.settle();
    fabric.run(seconds(61));
    assert_eq!(fabric.nodes[A].agent.status(fabric.now).registered_eids, 5000);
    assert_eq!(fabric.registers().len(), 2 * 5000usize.div_ceil(28));
    assert!(fabric.wire.iter().all(|packet| packet.bytes.len() + 48 <= 1280));
}

#[test]
fn only_the_records_that_a_notify_lists_are_confirmed() {
    let (mut fabric, allowed, refused) = (Fabric::new(), routed("10.1.0.7"), routed("172.16.0.7"));
    fabric.nodes[A].local.extend([(allowed, None), (refused, None)]);
    fabric.connect(A);
    fabric.run(seconds(1));
    let sizes: Vec<_> = fabric.registers().iter().map(|(_, sent)| sent.records.len()).collect();
    assert_eq!(sizes, [2, 1]);
    assert_eq!(
        [allowed, refused].map(|eid| fabric.state(A, eid).unwrap()),
        [Registered, Registering]
    );
}

#[test]
fn a_notify_confirms_only_with_our_key_and_a_current_nonce() {
    let (mut fabric, host) = (Fabric::new().without_server(), routed("10.1.0.7"));
    fabric.up(A, host);
    fabric.down(A, host);
    fabric.up(A, host);
    let sent: Vec<_> = fabric.registers().into_iter().map(|(_, sent)| sent.clone()).collect();
    let notify =
        |sent: &MapRegister, key: &[u8]| signed_notify(sent.nonce, sent.records.clone(), key);
    for useless in [notify(&sent[0], KEY), notify(&sent[1], KEY), notify(&sent[2], b"other-key")] {
        fabric.inject(SERVER, rloc(A), &useless);
        assert_eq!(fabric.state(A, host), Some(Registering));
    }
    assert_eq!(fabric.counter(A, "ignored-authentication"), 1);
    fabric.inject(SERVER, rloc(A), &notify(&sent[2], KEY));
    assert_eq!(fabric.state(A, host), Some(Registered));
}

#[test]
fn without_a_route_nothing_counts_as_sent_or_stays_registered() {
    let (mut fabric, host) = (Fabric::new(), routed("10.1.0.7"));
    fabric.up(A, host);
    fabric.nodes[A].has_route = false;
    fabric.run(seconds(70));
    assert_eq!(fabric.state(A, host), Some(Registering));
    assert_eq!(fabric.counter(A, "send-errors"), 4);
    fabric.nodes[A].has_route = true;
    fabric.run(seconds(10));
    assert_eq!(fabric.state(A, host), Some(Registered));
    assert_eq!(fabric.counter(A, "map-registers-sent"), fabric.registers().len() as u64);
}

#[test]
fn new_rlocs_are_registered_at_once_and_replace_the_old() {
    let (mut fabric, eids) = (Fabric::new(), [routed("10.1.0.7"), routed("10.1.1.0/24")]);
    eids.iter().for_each(|&eid| fabric.up(A, eid));
    fabric.nodes[A].rlocs = vec![ip("198.18.0.11")];
    fabric.event(A, Event::Rlocs { rlocs: vec![ip("198.18.0.11")] });
    for eid in eids {
        assert_eq!(fabric.registered_at(eid), [ip("198.18.0.11")]);
        assert_eq!(fabric.state(A, eid), Some(Registered));
    }
}

#[test]
fn without_a_mapping_system_or_probing_the_agent_is_silent() {
    let (start, end) = (NODE_FILE.find("[mapping]").unwrap(), NODE_FILE.find("[[vrf]]").unwrap());
    let unprobed = "[probing]\ninterval-ms = 0";
    let mut fabric =
        Fabric::with_file(&[&NODE_FILE[..start], &NODE_FILE[end..], unprobed].concat());
    fabric.up(A, routed("10.1.0.7"));
    fabric.up(A, Eid::broadcast(Iid(8010)));
    fabric.miss(A, routed("10.1.0.8"));
    fabric.event(A, Event::AwayHit { eid: routed("10.1.0.9"), from: rloc(B) });
    fabric.run(seconds(600));
    assert_eq!(fabric.state(A, routed("10.1.0.7")), Some(Local));
    assert!(fabric.wire.is_empty() && fabric.nodes[A].agent.listen_addresses().is_empty());
}
