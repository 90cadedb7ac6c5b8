//! Explicit paths, source/destination EIDs and routed multicast.

use xtr_lisp::encode_locator;

use super::*;

const VIA_LOOKUP: &str = "{ path = [{ address = '10.1.5.5', lookup = true }, '198.18.0.2'] }";

fn host() -> Eid {
    routed("10.1.0.7")
}

fn hop() -> Eid {
    routed("10.1.5.5")
}

/// Each way as its priority, its weight and the nodes that it visits.
fn ways(fabric: &Fabric, node: usize, eid: Eid) -> Vec<(u8, u8, Vec<IpAddr>)> {
    let way = |it: &Locator| (it.priority, it.weight, it.hops().map(|hop| hop.address).collect());
    fabric.lookup(node, eid).unwrap().locators.iter().map(way).collect()
}

fn entry(eid: &str, rlocs: &str) -> String {
    format!("[[database]]\niid = 100\neid = '{eid}'\nrlocs = [{rlocs}]\n")
}

#[test]
fn each_node_probes_the_hops_that_it_may_send_to_next() {
    let paths = "locators = [
        { path = [{ address = '198.18.0.3', strict = false }, '198.18.0.4', '198.18.0.2'] },
        { path = [{ address = '198.18.0.60', probe = false }, '198.18.0.2'], priority = 2 }]";
    let mut fabric = Fabric::new();
    fabric.reload(B, &[(IN_VRF, paths)]);
    fabric.up(B, host());
    [A, D].into_iter().for_each(|node| fabric.miss(node, host()));
    fabric.run(seconds(30));
    let probed = |node| -> std::collections::BTreeSet<_> {
        let is_probe =
            |it: &&Packet| it.from == rloc(node) && matches!(it.message, Message::Request(_));
        fabric.probes.iter().filter(is_probe).map(|probe| probe.to.ip()).collect()
    };
    assert_eq!([probed(A), probed(D)], [[rloc(C), rloc(D)].into(), [rloc(B)].into()]);
    assert_eq!(fabric.locator(A, ip("198.18.0.60")).state, "unknown");
    assert_eq!(fabric.counter(A, "map-requests-sent"), 1);

    for (dead, next) in [(C, rloc(D)), (D, ip("198.18.0.60"))] {
        fabric.nodes[dead].has_route = false;
        fabric.run(seconds(13));
        assert_eq!(fabric.in_use(A, host()), [next]);
    }
}

#[test]
fn a_hop_is_looked_up_replaced_by_its_locators_and_kept_fresh() {
    let mut fabric = Fabric::with(IN_MAPPING, "ttl = 1");
    fabric.reload(B, &[(IN_VRF, &format!("locators = [{VIA_LOOKUP}]"))]);
    fabric.up(B, host());
    let hop_at = |rlocs| file_with(&[(IN_MAPPING, "ttl = 1"), (AT_END, &entry("10.1.5.5", rlocs))]);
    let choice = "{ address = '198.18.0.3', weight = 3 }, { address = '198.18.0.4', weight = 1 }, \
                  { path = ['198.18.0.60', '198.18.0.61'], priority = 2 }";
    fabric.reload_file(C, &hop_at(choice));
    let expected = [
        (1, 75, vec![rloc(C), rloc(B)]),
        (1, 25, vec![rloc(D), rloc(B)]),
        (2, 100, vec![ip("198.18.0.60"), ip("198.18.0.61"), rloc(B)]),
    ];
    // The hops themselves must find their place in the path too.
    for node in [A, C] {
        fabric.miss(node, host());
        assert_eq!(ways(&fabric, node, host()), expected);
    }
    let mut installed = fabric.nodes[A].installed.values().flat_map(|mapping| &mapping.locators);
    assert!(installed.all(|locator| locator.hops().all(|hop| !hop.lookup)));

    fabric.loses =
        |packet| matches!(packet.message, Message::Request(MapRequest { solicit: true, .. }));
    fabric.run(seconds(300));
    fabric.reload_file(C, &hop_at("'198.18.0.4'"));
    fabric.run(seconds(60));
    assert_eq!(ways(&fabric, A, host()), [(1, 100, vec![rloc(D), rloc(B)])]);

    fabric.nodes[A].agent.clear_cache(fabric.now, Default::default());
    fabric.run(seconds(10));
    let asked = fabric.counter(A, "map-requests-sent");
    fabric.run(seconds(300));
    assert_eq!((fabric.cached(A), fabric.counter(A, "map-requests-sent")), (vec![], asked));
}

#[test]
fn a_static_path_is_looked_up_too_and_outlives_both_restarts() {
    let fixed = format!("[[static]]\niid = 100\neid = '10.7.0.0/16'\nrlocs = [{VIA_LOOKUP}]");
    let (mut fabric, far) = (Fabric::new(), routed("10.7.0.0/16"));
    fabric.reload(A, &[(AT_END, &fixed)]);
    assert_eq!(ways(&fabric, A, far), []);
    fabric.up(C, hop());
    let expected = [(1, 100, vec![rloc(C), rloc(B)])];
    assert_eq!(ways(&fabric, A, far), expected);
    fabric.nodes[A].installed.clear();
    fabric.connect(A);
    fabric.restart_agent(A);
    fabric.run(seconds(1000));
    assert_eq!(ways(&fabric, A, far), expected);
    fabric.reload(A, &[]);
    assert_eq!(fabric.lookup(A, far), None);
}

#[test]
fn an_unregistered_hop_is_skipped_only_if_it_is_not_strict() {
    for (strict, expected) in [(true, vec![]), (false, vec![(1, 100, vec![rloc(B)])])] {
        let path = VIA_LOOKUP.replace("true", &format!("true, strict = {strict}"));
        let mut fabric = Fabric::new();
        fabric.reload(B, &[(IN_VRF, &format!("locators = [{path}]"))]);
        fabric.up(B, host());
        fabric.miss(A, host());
        assert_eq!(ways(&fabric, A, host()), expected);
    }
}

#[test]
fn paths_that_loop_by_themselves_or_through_lookups_are_refused_and_counted() {
    let looped = Locator::via([C, D, C, B].map(|node| Hop::new(rloc(node))).into()).unwrap();
    let mut answer = record(host(), 10, &[rloc(B)]);
    answer.locators.push(encode_locator(&looped));
    let mut fabric = Fabric::new().without_server();
    fabric.miss(A, host());
    fabric.answer(vec![answer]);
    assert_eq!(ways(&fabric, A, host()), [(1, 100, vec![rloc(B)])]);
    assert_eq!(fabric.counter(A, "paths-refused"), 1);

    for hop_leads_to in ["'198.18.0.2'", &VIA_LOOKUP.replace("0.2", "0.3")] {
        let mut fabric = Fabric::new();
        let entries = entry("10.1.0.7", VIA_LOOKUP) + &entry("10.1.5.5", hop_leads_to);
        fabric.reload(B, &[(AT_END, &entries)]);
        fabric.miss(A, host());
        assert_eq!(ways(&fabric, A, host()), []);
        assert!(fabric.counter(A, "paths-refused") > 0);
    }
}

#[test]
fn a_hop_fetches_a_new_path_before_any_packet_comes() {
    let mut fabric = Fabric::new();
    fabric.up(C, routed("10.1.0.3"));
    fabric.up(B, host());
    fabric.reload(B, &[(IN_VRF, "locators = [{ path = ['198.18.0.3', '198.18.0.2'] }]")]);
    assert_eq!(ways(&fabric, C, host()), [(1, 100, vec![rloc(C), rloc(B)])]);
    assert!(fabric.nodes[C].away.is_empty());
}

#[test]
fn with_source_lookup_each_source_gets_its_own_way_and_follows_its_changes() {
    let entries = |premium| {
        entry("10.1.1.0/24->10.1.9.0/24", premium) + &entry("10.1.9.0/24", "'198.18.0.2'")
    };
    let mut fabric = Fabric::with(IN_VRF, "source-lookup = true");
    fabric.reload(B, &[(AT_END, &entries("{ path = ['198.18.0.3', '198.18.0.2'] }"))]);
    for source in ["10.1.1.1", "10.1.2.1"] {
        fabric.event(A, Event::Miss { eid: routed("10.1.9.9"), source: Some(ip(source)) });
    }
    let [premium, plain] = ["10.1.1.1->10.1.9.9", "10.1.2.1->10.1.9.9"].map(routed);
    assert_eq!([premium, plain].map(|flow| fabric.in_use(A, flow)), [[rloc(C)], [rloc(B)]]);
    fabric.reload(B, &[(AT_END, &entries("{ path = ['198.18.0.4', '198.18.0.2'] }"))]);
    assert_eq!([premium, plain].map(|flow| fabric.in_use(A, flow)), [[rloc(D)], [rloc(B)]]);

    // A host with no flows registered still moves.
    fabric.up(B, host());
    fabric.event(A, Event::Miss { eid: host(), source: Some(ip("10.1.1.1")) });
    fabric.up(C, host());
    fabric.event(B, Event::AwayHit { eid: host(), from: rloc(A) });
    assert_eq!(fabric.next_hops(A, host()), [rloc(C)]);
}

#[test]
fn a_source_follows_the_members_of_a_group_with_their_paths() {
    let [flow, any_source] = ["10.1.0.2->232.1.1.1", "0.0.0.0/0->232.1.1.1"].map(routed);
    let mut fabric = Fabric::with(IN_VRF, "petr = ['198.18.0.200']");
    let groups =
        SERVER_FILE.replacen("eids = [", "eids = [{ iid = 100, prefix = '232.0.0.0/8' },", 1);
    fabric.server = new_server(&groups, fabric.now);
    fabric.reload(
        C,
        &[(IN_VRF, "locators = [{ path = ['198.18.0.4', '198.18.0.3'] }, '198.18.0.3']")],
    );
    fabric.miss(A, flow);
    assert_eq!(ways(&fabric, A, flow), []);
    [(A, flow), (B, flow), (C, any_source)]
        .into_iter()
        .for_each(|(node, eid)| fabric.up(node, eid));
    fabric.run(seconds(3));
    let (direct, by_path) = ((1, 100, vec![rloc(B)]), (1, 100, vec![rloc(D), rloc(C)]));
    assert_eq!(ways(&fabric, A, flow), [direct, by_path.clone()]);
    assert_eq!(fabric.state(C, any_source), Some(RegistrationState::Registered));
    assert!(fabric.registers().iter().all(|(_, sent)| sent.merge && sent.proxy_reply));

    // A server that announces nothing is asked again within the minute.
    fabric.loses = |packet| {
        packet.from == SERVER
            && packet.to.ip() == rloc(A)
            && !matches!(packet.message, Message::Reply(_))
    };
    fabric.down(B, flow);
    fabric.keep_using(A, 46);
    assert_eq!(ways(&fabric, A, flow), [by_path]);
}
