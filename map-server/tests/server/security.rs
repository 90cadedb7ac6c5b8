//! LISP-SEC: the three rules of RFC 9303 §6.7, and requests that are dropped.

use xtr_wire::control::security::*;

use crate::lab::*;

const OTK: OneTimeKey = OneTimeKey([7; 16]);
const SUBNET: &str = "10.2.0.0/16";

fn lab(keys: &str) -> Lab {
    Lab::with(&format!("[resolver]\nkeys = [{{ id = 3, key = 'itr-key' }}]\n{keys}\n{SITE}"))
}

fn protection(id: u8, secret: &[u8]) -> Vec<u8> {
    protect_request(OTK, 7000, SharedKey { id, secret })
}

fn ask(lab: &mut Lab, data: Vec<u8>) -> Vec<Sent> {
    lab.send(1, &ecm(request(1, "10.2.0.7"), Some(data)))
}

/// What the ITR makes of a reply, and its E bit.
fn checked(bytes: &[u8]) -> (String, bool) {
    let vouched = verify_reply(bytes, OTK).unwrap();
    let Ok(Message::Reply(reply)) = Message::parse(bytes) else { unreachable!() };
    (
        keep_vouched(reply.records, &vouched.prefixes).iter().map(spell).collect(),
        vouched.etr_cant_sign,
    )
}

#[test]
fn the_server_signs_or_lets_an_able_etr_sign() {
    let mut lab = lab("");
    let mut after = |node, proxy_reply, security_capable| {
        lab.run(1);
        let register = registration(node, SUBNET, &[at(node)]);
        lab.send_register(node, MapRegister { proxy_reply, security_capable, ..register });
        ask(&mut lab, protection(3, b"itr-key")).remove(0)
    };
    assert_eq!(checked(&after(2, true, false).bytes), (format!("{SUBNET} at 2"), false));
    assert_eq!(checked(&after(2, false, false).bytes), (format!("{SUBNET} negative"), true));
    for (node, mixed) in [(3, true), (2, false)] {
        let forwarded = after(node, false, true);
        assert_eq!(forwarded.to, rloc(node));
        let Message::Encapsulated(ecm) = forwarded.message else { panic!("no ECM") };
        let grant = Grant::from_map_server(&ecm.security.unwrap(), 7000, KEY).unwrap();
        let records = registration(node, "10.0.0.0/8", &[at(node)]).records;
        let overclaim = grant.sign_reply(MapReply { nonce: 7000, records, ..MapReply::default() });
        assert_eq!(checked(&overclaim), (format!("{SUBNET} at {node}"), mixed));
    }
}

#[test]
fn a_wrong_or_clear_key_gets_no_answer_unless_that_is_allowed() {
    let mut clear = protection(0, b"");
    clear[7] = 1;
    clear[16..32].copy_from_slice(&OTK.0);
    let mut strict = lab("");
    for data in [protection(3, KEY), protection(4, b"itr-key"), clear.clone()] {
        assert!(ask(&mut strict, data).is_empty());
    }
    assert_eq!(strict.count("ignored-security"), 3);
    let answered = ask(&mut lab("accept-clear-otk = true"), clear.clone());
    assert_eq!(checked(&answered[0].bytes), ("10.2.0.7 negative".into(), false));
    let unaware = ask(&mut Lab::new(), clear);
    assert_eq!(verify_reply(&unaware[0].bytes, OTK), Err(SecurityError::Unprotected));
}
