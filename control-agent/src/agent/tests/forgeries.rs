//! Genuine messages at the wrong time or place, and requests in another node's name.

use xtr_lisp::solicitation;

use super::*;

fn host() -> Eid {
    routed("10.1.0.7")
}

fn first_notify_to(fabric: &Fabric, node: usize) -> Vec<u8> {
    let is_it = |it: &&Packet| it.to.ip() == rloc(node) && matches!(it.message, Message::Notify(_));
    fabric.wire.iter().find(is_it).unwrap().bytes.clone()
}

#[test]
fn another_nodes_confirmation_moves_a_host_only_if_the_resolver_agrees() {
    for (order, has_left) in [([B, A], false), ([A, B], true)] {
        let mut fabric = Fabric::new();
        // So that its nonces are not also those of A.
        fabric.restart_agent(B);
        fabric.up(order[0], host());
        fabric.loses =
            |it| matches!(&it.message, Message::Notify(notify) if notify.identity.is_none());
        fabric.up(order[1], host());
        fabric.inject(SERVER, rloc(A), &first_notify_to(&fabric, B));
        assert_eq!(fabric.nodes[A].away.contains(&host()), has_left);
    }
}

#[test]
fn a_replayed_flood_list_brings_no_member_back() {
    let (mut fabric, list) = (Fabric::new(), Eid::broadcast(Iid(8010)));
    fabric.up(A, list);
    fabric.wire.clear();
    fabric.up(B, list);
    let recorded = first_notify_to(&fabric, A);
    fabric.down(B, list);
    fabric.run(seconds(200));
    fabric.inject(SERVER, rloc(A), &recorded);
    assert_eq!((fabric.next_hops(A, list), fabric.counter(A, "ignored-replay")), (vec![], 1));
}

#[test]
fn a_publication_that_we_did_not_ask_for_is_not_acknowledged() {
    let mut fabric = Fabric::new();
    fabric.inject(SERVER, rloc(A), &signed_notify(77, vec![record(host(), 10, &[rloc(B)])], KEY));
    assert!(fabric.wire.is_empty() && fabric.cached(A).is_empty());
}

#[test]
fn probes_in_another_nodes_name_leave_its_allowance_alone() {
    let mut fabric = Fabric::new();
    let (itr_rlocs, eids) = (vec![Address::Ip(rloc(B))], vec![encode_eid(host(), MacAfi::Ieee802)]);
    let probe = Message::Request(MapRequest { probe: true, itr_rlocs, eids, ..Default::default() });
    (0..1100).for_each(|_| fabric.inject(rloc(C), rloc(A), &probe.to_bytes()));
    let before = fabric.probes.len();
    fabric.inject(rloc(B), rloc(A), &probe.to_bytes());
    assert_eq!((before, fabric.probes.len()), (1000, 1001));
}

#[test]
fn smrs_for_many_hosts_of_one_prefix_share_one_allowance() {
    let mut fabric = Fabric::new();
    fabric.up(B, routed("10.1.9.0/24"));
    fabric.miss(A, routed("10.1.9.1"));
    for number in 0..=255 {
        let smr = solicitation(routed(&format!("10.1.9.{number}")), rloc(C), 0, MacAfi::Ieee802);
        fabric.inject(rloc(C), rloc(A), &Message::Request(smr).to_bytes());
    }
    assert_eq!(fabric.counter(A, "map-requests-sent"), 1 + 100);
}
