//! Publish/subscribe.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::lab::*;

const HOST: &str = "10.2.0.7";
const ITR_KEY: &[u8] = b"itr-key";

fn subscription(node: u8, text: &str) -> MapRequest {
    let identity = Some(XtrIdentity { xtr_id: node.into(), site_id: 0 });
    MapRequest { subscribe: true, identity, ..request(node, text) }
}

fn lab_with_resolver_key() -> Lab {
    Lab::with(&format!("[resolver]\nkey = 'itr-key'\n{SITE}"))
}

fn nonce(sent: &Sent) -> u64 {
    let Message::Notify(notify) = &sent.message else { panic!("{}", sent.spell()) };
    notify.nonce
}

#[test]
fn each_change_is_published_with_the_next_nonce_until_the_subscription_ends() {
    let mut lab = Lab::new();
    let subscribe = ecm(subscription(1, HOST), None);
    assert_eq!(spelled(&lab.send(1, &subscribe)), ["1: reply 10.2.0.7 negative"], "no key");
    lab.register(1, "10.1.0.7", &[at(1)]);

    let mut sent = lab.send(1, &subscribe);
    for (node, text, locators) in [
        (2, "10.2.0.0/24", &[at(2)][..]),
        (3, HOST, &[at(3)]),
        (4, HOST, &[at(4)]),
        (2, "10.2.0.0/24", &[]),
        (4, HOST, &[]),
    ] {
        lab.acknowledge(1, sent.last().unwrap(), KEY);
        sent.extend(
            lab.register(node, text, locators).into_iter().filter(|sent| sent.to == rloc(1)),
        );
    }
    let expected = [
        "1: notify 10.2.0.7 negative",
        "1: notify 10.2.0.0/24 at 2, 10.2.0.7 gone",
        "1: notify 10.2.0.0/24 gone, 10.2.0.7 at 3",
        "1: notify 10.2.0.7 at 4",
        "1: notify 10.2.0.7 gone",
    ];
    assert_eq!(spelled(&sent), expected);
    assert_eq!(sent.iter().map(nonce).collect::<Vec<_>>(), [7000, 7001, 7002, 7003, 7004]);
    assert!(sent.iter().all(|sent| verify(&sent.bytes, KEY)));

    let leave = |node| MapRequest { itr_rlocs: vec![Address::None], ..subscription(node, HOST) };
    assert!(lab.send(1, &ecm(leave(9), None)).is_empty(), "another xTR-ID");
    assert_eq!(spelled(&lab.send(1, &ecm(leave(1), None))), ["1: notify 10.2.0.7 negative"]);
    assert!(lab.register(4, HOST, &[at(4)]).is_empty());
}

#[test]
fn a_node_is_subscribed_only_under_the_xtr_id_that_it_registers_with() {
    let mut lab = lab_with_resolver_key();
    lab.register(1, "10.1.0.7", &[at(1)]);
    let confirmation = lab.send(1, &ecm(subscription(1, HOST), None)).remove(0);
    lab.acknowledge(1, &confirmation, KEY);
    for text in [HOST, "10.2.0.8"] {
        let forged = MapRequest { itr_rlocs: vec![Address::Ip(rloc(1))], ..subscription(66, text) };
        assert_eq!(
            spelled(&lab.send(66, &ecm(forged, None))),
            [format!("1: reply {text} negative")]
        );
    }
    lab.send(66, &ecm(request(1, HOST), None));
    assert_eq!((lab.count("subscribed"), lab.count("subscriptions-refused")), (1, 2));
    assert_eq!(spelled(&lab.register(2, HOST, &[at(2)])), ["1: notify 10.2.0.7 at 2"]);
}

#[test]
fn without_a_signed_acknowledgement_it_is_repeated_and_then_dropped() {
    let mut lab = lab_with_resolver_key();
    let confirmation = lab.send(1, &ecm(subscription(1, "10.0.0.0/7"), None)).remove(0);
    assert!(verify(&confirmation.bytes, ITR_KEY));
    lab.acknowledge(1, &confirmation, KEY);
    lab.register(2, HOST, &[at(2)]);
    let repeats = lab.run(59);
    assert!(repeats.iter().all(|sent| sent.bytes == confirmation.bytes));
    assert_eq!(repeats.iter().map(|sent| sent.second).collect::<Vec<_>>(), [3, 6, 9, 15, 27, 51]);
    lab.run(30);
    assert!(lab.register(2, "10.0.0.0", &[at(2)]).is_empty());
}

#[test]
fn a_subscriber_to_a_prefix_ends_up_with_all_inside_it_despite_loss() {
    for seed in 0..8 {
        let (mut lab, mut random) = (lab_with_resolver_key(), SmallRng::seed_from_u64(seed));
        let (mut truth, mut known) = (BTreeMap::new(), BTreeMap::new());
        let (mut sent, mut last) = (Vec::new(), 0);
        for step in 0..400 {
            if step == 150 {
                sent.extend(lab.send(1, &ecm(subscription(1, "10.2.0.0/16"), None)));
            }
            if step < 300 {
                let host = format!("10.2.0.{}", random.random_range(1..120));
                let locators =
                    Vec::from_iter(random.random_bool(0.7).then(|| at(random.random_range(2..5))));
                sent.extend(lab.register(2, &host, &locators));
                truth.insert(eid(&host), locators);
            }
            if step % 10 == 0 {
                sent.extend(lab.run(3));
            }
            for notify in std::mem::take(&mut sent) {
                assert!(notify.bytes.len() <= 1232 && nonce(&notify) >= last);
                let mut arrives = || step >= 300 || random.random_bool(0.7);
                if !arrives() {
                    continue;
                }
                if std::mem::replace(&mut last, nonce(&notify)) < last {
                    let mappings = notify.records().iter().filter_map(decode_mapping);
                    known.extend(mappings.map(|mapping| (mapping.eid, mapping.locators)));
                }
                if arrives() {
                    sent.extend(lab.acknowledge(1, &notify, ITR_KEY));
                }
            }
        }
        [&mut truth, &mut known].into_iter().for_each(|all| all.retain(|_, at| !at.is_empty()));
        assert!(truth.len() > 50);
        assert_eq!(known, truth, "seed {seed}");
    }
}
