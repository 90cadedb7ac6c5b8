//! Source/destination EIDs, and routed multicast.

use std::net::Ipv4Addr;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::lab::*;

#[test]
fn an_answer_for_one_source_hides_no_flow_of_another() {
    let mut lab = Lab::new();
    lab.register(2, "0.0.0.0/0->10.2.0.0/16", &[at(2)]);
    assert_eq!(lab.ask(1, "10.1.0.200->10.2.5.5"), "10.2.0.0/16 at 2");
    let told = lab.register(2, "10.1.0.0/25->10.2.5.0/24", &[at(3)]);
    assert_eq!(spelled(&told), ["1: SMR 10.1.0.200->10.2.5.5"]);
    for (asked, answer) in [
        ("10.1.0.7->10.2.5.5", "10.1.0.0/25->10.2.5.0/24 at 3"),
        ("10.1.0.200->10.2.5.5", "10.1.0.128/25->10.2.5.0/24 at 2"),
        ("10.1.0.7->10.2.200.1", "10.2.128.0/17 at 2"),
        ("10.2.5.5", "10.2.0.0/16 at 2"),
    ] {
        assert_eq!(lab.ask(1, asked), answer);
    }
    lab.register(2, "10.1.0.0/25->192.168.0.0/24", &[at(3)]);
    assert_eq!(lab.count("refused-no-site"), 1);
}

/// Whatever an ITR caches must be right for each pair of hosts that it covers.
#[test]
fn every_answer_is_true_throughout_its_scope() {
    let mut random = SmallRng::seed_from_u64(12);
    let host = |subnet, last| Ipv4Addr::new(10, subnet, 0, last);
    let pairs = (0..16).flat_map(|from| (0..16).map(move |to| (host(1, from), host(2, to))));
    let pairs: Vec<_> = pairs.map(|(from, to)| format!("{from}->{to}")).collect();
    for _ in 0..10 {
        let mut lab = Lab::new();
        let mut registered = Vec::new();
        for node in 1..8 {
            let mut prefix = |subnet| {
                let (last, length) = (random.random_range(0..16), random.random_range(28..=32));
                ipnet::Ipv4Net::new(host(subnet, last), length).unwrap().trunc()
            };
            let (from, to, is_flow) = (prefix(1), prefix(2), node > 2);
            let text = if is_flow { format!("{from}->{to}") } else { to.to_string() };
            if registered.iter().all(|&(_, known, _)| known != eid(&text)) {
                lab.register(node, &text, &[at(node)]);
                registered.push(((is_flow, to.prefix_len(), from.prefix_len()), eid(&text), node));
            }
        }
        let truth = |pair: Eid| {
            let best = registered.iter().filter(|(_, eid, _)| eid.covers(&pair)).max();
            Vec::from_iter(best.map(|&(.., node)| at(node)))
        };
        let truths: Vec<_> = pairs.iter().map(|pair| (eid(pair), truth(eid(pair)))).collect();
        for asked in &pairs {
            let mapping = decode_mapping(&lab.record(50, asked)).unwrap();
            assert!(mapping.eid.covers(&eid(asked)));
            for (pair, truth) in truths.iter().filter(|(pair, _)| mapping.eid.covers(pair)) {
                assert_eq!(&mapping.locators, truth, "{pair} under {}", mapping.eid);
            }
        }
    }
}

#[test]
fn a_source_gets_the_members_of_its_own_list_and_of_any_source_and_hears_of_changes() {
    const CHANNEL: &str = "10.1.0.7->232.1.1.1";
    const ANY: &str = "0.0.0.0/0->232.1.1.1";
    let mut lab = Lab::new();
    let mut join = |node, text, member: &[Locator]| {
        let mut register = MapRegister { merge: true, ..registration(node, text, member) };
        register.records[0].locators = vec![member_locator(member)];
        let mut heard = spelled(&lab.send_register(node, register));
        heard.push(lab.ask(1, CHANNEL));
        heard.join("; ").replace(CHANNEL, "(S,G)")
    };
    assert_eq!(join(2, ANY, &[]), "(S,G) negative");
    assert_eq!(join(2, ANY, &[at(2)]), "1: SMR (S,G); (S,G) at 2");
    assert_eq!(join(3, CHANNEL, &[at(3)]), "1: SMR (S,G); (S,G) at 2 3");
    assert_eq!(join(2, CHANNEL, &[at(2)]), "(S,G) at 2 3");
    assert_eq!(join(5, "10.1.0.8->232.1.1.1", &[at(5)]), "(S,G) at 2 3");
    assert_eq!(
        join(4, ANY, &[via(&[9, 4])]),
        "9: notify 0.0.0.0/0->232.1.1.1 at 2 9>4; 1: SMR (S,G); (S,G) at 2 3 9>4"
    );
    assert_eq!(join(3, CHANNEL, &[]), "1: SMR (S,G); (S,G) at 2 9>4");

    lab.register(6, "10.1.0.0/24", &[at(6)]);
    let told = spelled(&lab.register(3, CHANNEL, &[at(3)]));
    assert_eq!(told, [format!("6: notify {CHANNEL} at 2 3 9>4"), format!("1: SMR {CHANNEL}")]);
}
