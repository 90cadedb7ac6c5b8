//! The RIB, as owners on the channel see it.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::control::Input;

#[test]
fn the_lowest_distance_wins_and_the_next_takes_over() {
    let mut rig = Rig::new(CONFIG);
    let (near, far) = (rig.owner("near", 10), rig.owner("far", 50));
    for eid in ["10.2.0.7", "10.2.0.0/24", "10.0.0.0/8"] {
        rig.tell(near, install(1, eid, 2));
        rig.tell(far, install(1, eid, 3));
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2));
        let rows = rig.rows("candidates");
        let lost = rows.iter().find(|row| row["best"] == false).unwrap();
        assert_eq!((rows.len(), &lost["owner"]), (2, &json!("far")));
        assert!(lost["why"].as_str().unwrap().contains("distance 10 beats 50"), "{lost}");
        rig.tell(near, remove(1, eid));
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3));
        rig.tell(far, remove(1, eid));
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Held);
    }
}

#[test]
fn whatever_owners_do_the_fib_has_the_best_candidate() {
    let (mut rig, mut random) = (Rig::new(CONFIG), SmallRng::seed_from_u64(1));
    let owners = [0, 1, 2, 3].map(|rank| rig.owner(&format!("o{rank}"), 10 + rank));
    let eids = ["10.2.0.7", "10.2.0.0/25", "10.2.0.0/16"];
    let mut offers = [[None; 4]; 3];
    for _ in 0..2000 {
        let (eid, owner) = (random.random_range(0..3), random.random_range(0..4));
        let offer =
            *[None, None, None, None, Some(2), Some(3), Some(4)].choose(&mut random).unwrap();
        offers[eid][owner] = offer;
        rig.tell(owners[owner], offer.map_or(remove(1, eids[eid]), |to| install(1, eids[eid], to)));
        let mut in_order = offers.iter().flatten().flatten();
        assert_eq!(rig.rows("candidates").len(), in_order.clone().count());
        let expected = in_order.next().map_or(Fate::Held, |&to| Fate::Tunnelled(to));
        assert_eq!(rig.route_at_once("a", "10.2.0.7"), expected, "{offers:?}");
    }
}

#[test]
fn a_static_mapping_hides_an_owners_until_a_reload_removes_it() {
    let fixed = "static = [{ iid = 1, eid = '10.2.0.0/24', rlocs = ['198.18.0.9'] }]";
    let mut rig = Rig::new(&format!("{CONFIG}{fixed}"));
    let owner = rig.owner("evpn", 20);
    rig.tell(owner, install(1, "10.2.0.0/24", 2));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(9));
    rig.reload(CONFIG);
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2));
}

#[test]
fn an_owner_that_does_not_know_yields_to_one_that_does_but_a_denial_stands() {
    let mut rig = Rig::new(CONFIG);
    let (near, far) = (rig.owner("near", 10), rig.owner("far", 50));
    rig.tell(far, install(1, "10.2.0.0/24", 3));
    let negative =
        |action| json!({ "type": "install", "iid": 1, "eid": "10.2.0.0/24", "action": action });
    rig.tell(near, negative("native-forward"));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3));
    rig.tell(near, negative("policy-denied"));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Dropped(DropReason::NegativeMapping));
}

#[test]
fn an_owner_that_dies_disturbs_no_other_and_is_replayed_only_its_own() {
    let mut rig = Rig::new(CONFIG);
    let (one, two) = (rig.owner("one", 10), rig.owner("two", 50));
    rig.tell(one, install(1, "10.2.0.0/24", 2));
    rig.tell(two, install(1, "10.2.0.0/24", 3));
    rig.tell(two, install(1, "10.3.0.0/24", 3));
    rig.read(two);
    rig.give(Input::Closed(one));
    assert_eq!(rig.route_at_once("a", "10.2.0.7"), Fate::Tunnelled(2));
    let one = rig.owner("one", 90);
    assert_eq!(eids(&rig.read(one), "cached"), ["10.2.0.0/24"]);
    assert_eq!(rig.read(two), [] as [Value; 0]);
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3), "its new distance counts");
}

#[test]
fn a_second_connection_of_one_owner_is_refused() {
    let mut rig = Rig::new(CONFIG);
    let first = rig.open(json!({ "type": "hello", "version": 1 }));
    for name in ["lisp", "static"] {
        let second = rig.owner(name, 1);
        assert_eq!(rig.read(second)[0]["type"], "error");
    }
    assert_eq!(rig.read(first).last().unwrap()["type"], "synced");
}

#[test]
fn a_command_with_an_id_gets_one_answer() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    rig.read(owner);
    for (id, mut command, answer) in [
        (1, install(1, "10.2.0.7", 2), "ack"),
        (2, install(99, "10.2.0.7", 2), "error"),
        (3, json!({ "type": "remove" }), "error"),
        (4, json!({ "type": "from-the-future" }), "error"),
        (5, remove(1, "10.9.0.7"), "ack"),
    ] {
        command["id"] = id.into();
        rig.tell(owner, command);
        let [said] = &rig.read(owner)[..] else { panic!("command {id}") };
        assert_eq!((&said["type"], &said["id"]), (&json!(answer), &json!(id)));
    }
    rig.tell(owner, remove(1, "10.2.0.7"));
    assert_eq!(rig.read(owner), [] as [Value; 0]);
}

#[test]
fn an_owner_hears_only_of_its_instances_and_a_static_one_asks_nobody() {
    let mut rig = Rig::new(&CONFIG.replacen("\"channel\"", "\"static\"", 1));
    let all = rig.owner("all", 10);
    let some = rig.open(json!({ "type": "hello", "version": 1, "owner": "some", "iids": [3] }));
    assert_eq!(rig.route("a", "10.2.0.1"), Fate::Unreachable);
    assert_eq!(rig.route("b", "10.2.0.2"), Fate::Held);
    rig.bridge("c", "10.1.0.20");
    assert_eq!(eids(&rig.read(all), "miss"), ["10.2.0.2/32", "02:00:00:00:00:14"]);
    let heard = rig.read(some);
    assert_eq!(eids(&heard, "miss"), ["02:00:00:00:00:14"]);
    assert!(heard.iter().all(|event| event["iid"].is_null() || event["iid"] == 3), "{heard:?}");
}

#[test]
fn a_locator_has_its_own_vni_mac_and_encapsulation() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    let mut command = install(1, "10.2.0.7", 2);
    command["locators"][0]["vni"] = 0x123456.into();
    command["locators"][0]["mac"] = "02:00:00:00:00:77".into();
    rig.tell(owner, command.clone());
    rig.tell(owner, install(1, "10.2.0.8", 2));
    // The first packet teaches its sender, and the second takes the fast path.
    for _ in 0..2 {
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2));
        assert_eq!(hex::encode(&rig.sent[42..56]), "0800000012345600020000000077");
    }
    rig.route("a", "10.2.0.8");
    assert_eq!(hex::encode(&rig.sent[42..50]), "0800000000000100");
    command["locators"][0]["encap"] = "lisp".into();
    rig.tell(owner, command);
    rig.route("a", "10.2.0.7");
    assert_eq!((&rig.sent[36..38], rig.sent[50]), (&4341_u16.to_be_bytes()[..], 0x45));
}

#[test]
fn one_owners_verdict_on_a_locator_leaves_anothers_mappings_alone() {
    let mut rig = Rig::new(CONFIG);
    let (one, two) = (rig.owner("one", 10), rig.owner("two", 10));
    for (owner, eid) in [(one, "10.2.0.7"), (two, "10.2.0.8")] {
        let (mut command, backup) =
            (install(1, eid, 2), json!({ "address": peer(3), "priority": 2, "weight": 1 }));
        command["locators"].as_array_mut().unwrap().push(backup);
        rig.tell(owner, command);
    }
    rig.tell(one, json!({ "type": "locator-down", "rloc": peer(2) }));
    assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(3));
    assert_eq!(rig.route("a", "10.2.0.8"), Fate::Tunnelled(2));
}

#[test]
fn an_owner_is_told_when_the_route_to_a_locator_goes_and_comes() {
    let mut rig = Rig::new(CONFIG);
    let owner = rig.owner("one", 10);
    rig.tell(owner, install(1, "10.2.0.7", 2));
    rig.read(owner);
    for (has_no_routes, told) in [(true, "route-down"), (false, "route-up")] {
        rig.machine.has_no_routes = has_no_routes;
        rig.give(Input::Routes(vec!["198.18.0.0/24".parse().unwrap()]));
        assert_eq!(rig.read(owner), [json!({ "type": told, "rloc": peer(2) })]);
    }
}

#[test]
fn a_host_that_one_owner_sends_away_is_gone_for_the_others() {
    let mut rig = Rig::new(CONFIG);
    let (one, two) = (rig.owner("one", 10), rig.owner("two", 10));
    rig.route("a", "10.2.0.7");
    rig.tell(one, json!({ "type": "away", "iid": 1, "eid": "10.1.0.10" }));
    assert!(eids(&rig.read(one), "eid-down").is_empty());
    assert_eq!(eids(&rig.read(two), "eid-down"), ["10.1.0.10/32"]);
}

#[test]
fn a_verdict_on_a_locator_goes_with_the_last_of_its_owners_mappings() {
    let locators = "['198.18.0.2', { address = '198.18.0.3', priority = 2 }]";
    let config = format!("{CONFIG}static = [{{ iid = 1, eid = '10.2.0.7', rlocs = {locators} }}]");
    for has_mapping in [false, true] {
        let mut rig = Rig::new(&config);
        let owner = rig.owner("one", 10);
        if has_mapping {
            rig.tell(owner, install(1, "10.9.0.7", 2));
        }
        rig.tell(owner, json!({ "type": "locator-down", "rloc": peer(2) }));
        rig.give(Input::Closed(owner));
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2 + u8::from(has_mapping)));
        rig.open(json!({ "type": "clear", "version": 1, "view": "map-cache" }));
        assert_eq!(rig.route("a", "10.2.0.7"), Fate::Tunnelled(2));
    }
}
