//! Key IDs, replays and reloads.

use crate::lab::*;

const HOST: &str = "10.1.0.7";

fn signed(node: u8, nonce: u64, locators: &[Locator]) -> Vec<u8> {
    let register = MapRegister { nonce, want_notify: true, ..registration(node, HOST, locators) };
    Message::Register(register).to_signed_bytes(KEY)
}

#[test]
fn a_key_id_picks_its_key_and_is_answered_in_kind() {
    let keys = "keys = [{ id = 1, key = 'old' }, { id = 2, key = 'new' }]";
    let mut lab = Lab::with(&SITE.replace("key = 'lab-key'", keys));
    let mut answered = |key_id, key: &[u8]| {
        let authentication = Authentication { key_id, ..Authentication::HMAC_SHA_256_HKDF };
        let register = registration(1, HOST, &[at(1)]);
        let register = MapRegister { authentication, want_notify: true, ..register };
        let sent = lab.send(1, &Message::Register(register).to_signed_bytes(key));
        sent.first().is_some_and(|sent| sent.bytes[12] == key_id && verify(&sent.bytes, key))
    };
    assert!(answered(1, b"old") && answered(2, b"new"));
    assert!(!answered(1, b"new") && !answered(3, b"new"));
    assert_eq!((lab.count("refused-key"), lab.count("refused-key-id")), (1, 1));
}

#[test]
fn with_random_nonces_a_repeat_renews_but_changes_nothing() {
    let mut lab = Lab::new();
    let first = signed(1, 0x7e69 << 48, &[at(1)]);
    let second = signed(1, 0x3385 << 48, &[at(11)]);
    let withdrawal = signed(1, 0x1b58 << 48, &[]);
    let third = signed(1, 0xfd60 << 48, &[at(12)]);
    for (from, bytes, confirmed, state) in [
        (1, &first, true, "at 1"),
        (1, &first, true, "at 1"),
        (66, &first, false, "at 1"),
        (1, &second, true, "at 11"),
        (1, &first, false, "at 11"),
        (1, &withdrawal, true, "negative"),
        (1, &withdrawal, true, "negative"),
        (1, &second, false, "negative"),
        (1, &third, true, "at 12"),
        (1, &withdrawal, false, "at 12"),
    ] {
        assert_eq!(lab.send(from, bytes).len(), usize::from(confirmed));
        assert_eq!(lab.lig(HOST), format!("{HOST} {state}"));
    }
    let moved = lab.send(2, &signed(2, 5, &[at(2)]));
    lab.acknowledge(1, &moved[1], KEY);
    lab.send(1, &third);
    assert_eq!((lab.lig(HOST), lab.count("refused-replay")), (format!("{HOST} at 2"), 5));
}

#[test]
fn a_sender_that_counts_must_go_on_counting_until_it_is_forgotten() {
    let mut lab = Lab::new();
    for nonce in [10, 11, 13] {
        lab.send(1, &signed(1, nonce, &[at(1)]));
    }
    let late = signed(1, 12, &[at(11)]);
    assert!(lab.send(1, &late).is_empty());
    lab.server.handle_datagram(lab.now, Route { local: rloc(101), ..route(1) }, &late);
    assert!(lab.run(0).is_empty(), "nor at another of the server's addresses");
    assert_eq!(lab.send(1, &signed(1, 1 << 60, &[at(1)])).len(), 1);
    assert_eq!((lab.lig(HOST), lab.count("refused-replay")), (format!("{HOST} at 1"), 2));
    lab.run(180);
    assert_eq!(lab.send(1, &signed(1, 1, &[at(11)])).len(), 1, "it has restarted");
}

#[test]
fn a_sender_with_one_nonce_for_everything_can_still_change_its_mind() {
    for nonce in [0, 77] {
        let mut lab = Lab::new();
        for node in [1, 11, 1, 11, 1] {
            lab.send(1, &signed(1, nonce, &[at(node)]));
            assert_eq!(lab.lig(HOST), format!("{HOST} at {node}"));
        }
    }
}

#[test]
fn a_reload_keeps_what_is_still_allowed_and_tells_of_the_rest() {
    let mut lab = Lab::new();
    lab.register(1, HOST, &[at(1)]);
    lab.register(2, "172.16.22.0/24", &[at(2)]);
    lab.ask(3, HOST);
    lab.ask(3, "172.16.22.1");
    let other = SITE.replace("campus", "other").replace("10.0.0.0", "11.0.0.0");
    let file = other + &SITE.replace("172.16.0.0", "172.32.0.0").replace("lab-key", "new-key");

    let mut moved = config(&file);
    moved.listen = vec![rloc(101)];
    assert!(lab.server.reload(lab.now, moved).unwrap_err().to_string().contains("`listen`"));
    assert!(lab.run(0).is_empty());

    lab.server.reload(lab.now, config(&file)).unwrap();
    assert_eq!(spelled(&lab.run(0)), ["3: SMR 172.16.22.1"]);
    assert_eq!([lab.lig(HOST), lab.lig("172.16.22.1")], ["10.1.0.7 at 1", "172.16.22.1 negative"]);
    lab.register(1, HOST, &[at(11)]);
    assert_eq!(lab.count("refused-key"), 1);
    lab.send(1, &Message::Register(registration(1, HOST, &[at(11)])).to_signed_bytes(b"new-key"));
    assert_eq!(lab.lig(HOST), "10.1.0.7 at 11");
}
