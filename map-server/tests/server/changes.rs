//! Borders and paths, and who hears when they change.

use crate::lab::*;

const OUTSIDE: &str = "172.16.22.0/24";

fn border(node: u8, priority: u8) -> [Locator; 1] {
    [Locator { priority, ..at(node) }]
}

fn priorities(lab: &mut Lab) -> Vec<u8> {
    lab.record(1, "172.16.22.101").locators.iter().map(|locator| locator.priority).collect()
}

#[test]
fn two_borders_are_merged_and_each_change_reaches_those_who_asked() {
    let mut lab = Lab::new();
    lab.register(11, OUTSIDE, &border(11, 3));
    lab.register(12, OUTSIDE, &border(12, 2));
    assert_eq!(priorities(&mut lab), [3, 2]);
    lab.ask(2, "10.9.9.9");
    assert!(lab.register(11, OUTSIDE, &border(11, 3)).is_empty(), "a renewal is no change");

    for (locators, expected) in
        [(&border(12, 5)[..], &[3, 5][..]), (&border(12, 255), &[3, 255]), (&[], &[3])]
    {
        assert_eq!(spelled(&lab.register(12, OUTSIDE, locators)), ["1: SMR 172.16.22.101"]);
        assert_eq!(priorities(&mut lab), expected);
        assert!(lab.run(10).is_empty(), "asking again ends the SMRs");
    }
    let on_expiry: Vec<_> = lab.run(600).iter().map(|sent| sent.second).collect();
    assert_eq!(on_expiry, [180, 181, 182]);
}

#[test]
fn a_node_is_believed_about_its_own_locator() {
    let mut lab = Lab::new();
    for (node, theirs) in [(11, 12), (12, 11)] {
        let mut register =
            registration(node, OUTSIDE, &[border(node, node), border(theirs, 1)].concat());
        register.records[0].locators[1].local = false;
        lab.send_register(node, register);
    }
    assert_eq!(priorities(&mut lab), [11, 12]);
}

#[test]
fn a_new_prefix_inside_a_cached_one_is_a_change_but_a_hosts_move_is_left_to_its_old_node() {
    let mut lab = Lab::new();
    lab.register(2, "10.2.0.0/16", &[at(2)]);
    assert_eq!(lab.ask(1, "10.2.0.7"), "10.2.0.0/16 at 2");
    assert_eq!(spelled(&lab.register(3, "10.2.0.7", &[at(3)])), ["1: SMR 10.2.0.7"]);
    assert_eq!(lab.ask(1, "10.2.0.7"), "10.2.0.7 at 3");
    assert_eq!(spelled(&lab.register(4, "10.2.0.7", &[at(4)])), ["3: notify 10.2.0.7 at 4"]);
}

#[test]
fn paths_and_versions_are_passed_on_unchanged_and_their_rtrs_are_told() {
    let mut lab = Lab::new();
    let mut paths = [via(&[21, 22, 2]), Locator { weight: 25, ..via(&[23, 24, 2]) }];
    paths[1].path[1] = Hop { lookup: true, strict: false, ..paths[1].path[1] };
    let mut register = registration(2, "10.2.0.0/16", &paths);
    register.records[0].version = 77;
    let told = lab.send_register(2, register);
    let notified = |node| format!("{node}: notify 10.2.0.0/16 at 21>22>2 23>24>2");
    assert_eq!(spelled(&told), [21, 22, 23].map(notified));
    assert!(told.iter().all(|sent| verify(&sent.bytes, KEY)));
    let mapping = decode_mapping(&lab.record(1, "10.2.0.7")).unwrap();
    assert_eq!((&mapping.locators[..], mapping.version), (&paths[..], Some(77)));

    let notified = |node| format!("{node}: notify 10.2.0.0/16 at 25>2");
    let told = spelled(&lab.register(2, "10.2.0.0/16", &[via(&[25, 2])]));
    assert_eq!(told, [&[21, 22, 23, 25].map(notified)[..], &["1: SMR 10.2.0.7".into()]].concat());
    assert_eq!(spelled(&lab.register(2, "10.2.0.0/16", &[])), ["25: notify 10.2.0.0/16 gone"]);

    lab.register(2, "10.2.0.0/16", &[via(&[21, 22, 21, 2])]);
    assert_eq!(
        (lab.count("refused-path-loop"), lab.lig("10.2.0.7")),
        (1, "10.2.0.7 negative".into())
    );
}

#[test]
fn replies_to_one_address_are_limited_and_its_confirmations_still_pass() {
    let mut lab = Lab::with(&format!("reply-rate = 5\n{SITE}"));
    let forged = ecm(request(1, "10.2.0.7"), None);
    let answered = |lab: &mut Lab| (0..20).flat_map(|from| lab.send(from + 30, &forged)).count();
    assert_eq!((answered(&mut lab), lab.count("dropped-rate-limit")), (5, 15));
    assert_eq!(lab.ask(1, "10.9.0.7"), "10.9.0.7 negative", "its own lookups still pass");
    let own = ecm(request(2, "10.9.0.7"), None);
    assert_eq!((0..20).flat_map(|_| lab.send(2, &own)).count(), 5);

    let confirmed = MapRegister { want_notify: true, ..registration(1, "10.1.0.7", &[at(1)]) };
    assert_eq!((0..20).flat_map(|_| lab.send_register(1, confirmed.clone())).count(), 5);
    assert!(lab.register(2, "10.2.0.7", &[at(2)]).is_empty());
    assert_eq!(spelled(&lab.run(1)), ["1: SMR 10.2.0.7"], "a notification waits, and is not lost");
}
