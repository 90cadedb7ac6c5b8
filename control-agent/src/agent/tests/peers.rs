//! The habits of other implementations.

use xtr_lisp::solicitation;

use super::*;

fn resolved(answer: Record) -> Fabric {
    let mut fabric = Fabric::new().without_server();
    fabric.miss(A, routed("10.1.0.7"));
    fabric.answer(vec![answer]);
    fabric
}

fn solicit(fabric: &mut Fabric, request: MapRequest) {
    fabric.inject(rloc(B), rloc(A), &Message::Request(request).to_bytes());
}

#[test]
fn a_corrupt_negative_prefix_counts_for_the_host_alone() {
    let fabric = resolved(record(routed("11.1.0.0/25"), 15, &[]));
    let installed: Vec<_> = fabric.nodes[A].installed.values().cloned().collect();
    assert_eq!(installed, [Mapping::negative(routed("10.1.0.7"), NegativeAction::NativeForward)]);
}

#[test]
fn huge_ttls_are_capped() {
    for (rlocs, minutes) in [(vec![rloc(B)], 1440), (vec![], 15)] {
        let mut fabric = resolved(record(routed("10.1.0.7"), 0x8000_003c, &rlocs));
        fabric.run(seconds(minutes * 60 - 1));
        assert_eq!(fabric.nodes[A].installed.len(), 1);
        fabric.run(seconds(1));
        assert_eq!(fabric.nodes[A].installed.len(), 0);
    }
}

#[test]
fn any_instance_mask_length_and_action_are_accepted() {
    let mut answer = Record { action: Action(7), ..record(routed("10.1.0.7"), 1, &[]) };
    let address = Box::new(Address::Ip(ip("10.1.0.7")));
    answer.eid.address = Address::Instance { iid: 100, mask_len: 0, address };
    let expected = Mapping::negative(routed("10.1.0.7"), NegativeAction::SendMapRequest);
    assert_eq!(resolved(answer).lookup(A, routed("10.1.0.7")), Some(&expected));
}

#[test]
fn unreachable_locators_are_a_last_resort_and_a_wrapped_path_is_read() {
    let host = routed("10.1.0.7");
    let hop = PathHop { lookup: false, probe: false, strict: true, address: Address::Ip(rloc(B)) };
    let mut answer = record(host, 10, &[rloc(B), rloc(C)]);
    answer.locators[1].reachable = false;
    assert_eq!(resolved(answer.clone()).next_hops(A, host), [rloc(B)]);
    answer.locators[0].address = Address::List(vec![Address::None, Address::Path(vec![hop])]);
    let path = vec![Hop { probe: false, ..Hop::new(rloc(B)) }];
    assert_eq!(
        resolved(answer.clone()).lookup(A, host).unwrap().locators,
        [Locator::via(path).unwrap()]
    );
    answer.locators.truncate(1);
    answer.locators[0].address = Address::Opaque { header: [0, 99, 0], body: vec![1, 2, 3] };
    assert_eq!(resolved(answer).lookup(A, host), Some(&Mapping::positive(host, vec![])));
}

#[test]
fn a_solicited_answer_with_ttl_0_removes_the_mapping_and_the_next_packet_asks_again() {
    for answered in [routed("10.1.0.0/24"), routed("10.1.0.0")] {
        let mut fabric = resolved(record(routed("10.1.0.0/24"), 1440, &[rloc(B)]));
        solicit(&mut fabric, solicitation(routed("10.1.0.0/24"), rloc(B), 0, MacAfi::Ieee802));
        assert!(fabric.requests()[1].1.solicited);
        fabric.answer(vec![record(answered, 0, &[])]);
        assert!(fabric.nodes[A].installed.is_empty());
        assert_eq!(fabric.cached(A), []);
        fabric.miss(A, routed("10.1.0.0"));
        fabric.run(seconds(1));
        assert_eq!(fabric.request_seconds(), [0, 0, 1]);
    }
}

#[test]
fn an_smr_that_names_the_change_as_its_source_is_understood() {
    let mut fabric = resolved(record(routed("10.1.0.0/24"), 1440, &[rloc(B)]));
    fabric.up(A, routed("10.1.9.0/24"));
    let mut request = solicitation(routed("10.1.0.0"), rloc(B), 0, MacAfi::Ieee802);
    request.eids = vec![encode_eid(routed("10.1.9.0/24"), MacAfi::Ieee802)];
    solicit(&mut fabric, request);
    fabric.answer(vec![record(routed("10.1.0.0/24"), 1440, &[rloc(C)])]);
    assert_eq!(fabric.next_hops(A, routed("10.1.0.7")), [rloc(C)]);
}

#[test]
fn smrs_are_rate_limited_and_need_a_cached_mapping() {
    let mut fabric = resolved(record(routed("10.1.0.7"), 1440, &[rloc(B)]));
    for eid in ["10.1.0.7", "10.1.0.8"].repeat(20) {
        solicit(&mut fabric, solicitation(routed(eid), rloc(B), 0, MacAfi::Ieee802));
    }
    assert_eq!(fabric.requests().len(), 1 + 15);
    assert_eq!(fabric.counter(A, "ignored-rate-limit"), 5);
    assert_eq!(fabric.counter(A, "ignored-smr-not-cached"), 20);
    assert_eq!(fabric.next_hops(A, routed("10.1.0.7")), [rloc(B)]);
}
