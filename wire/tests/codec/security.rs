//! LISP-SEC and derived keys. The expected bytes were computed from the RFCs' text with Python's
//! `cryptography` package, as no peer's recording holds both a one-time key and its reply.

use proptest::prelude::*;
use xtr_wire::control::security::*;
use xtr_wire::control::*;

use crate::properties::{prefix, record};
use crate::vector;

const NONCE: u64 = 0x0102_0304_0506_0708;
const OTK: OneTimeKey = OneTimeKey([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
const ITR_KEY: SharedKey = SharedKey { id: 7, secret: b"itr-key" };
const ETR_KEY: SharedKey = SharedKey { id: 0, secret: b"etr-key" };

const FROM_ITR: &str = "01000002001c0702aa8f735a1eb8a926c4976b5e6505fa7fb1544612db1c9dc000040002";
const TO_ETR: &str = "01000002001c00021b3268c48079985754602971282ae8c4ddc1ea6420767e2b\
    002000020100000200180001c63364005240bc3c1c205cf241027c66f7a7f262";
const REPLY: &str = "2200000101020304050607080000000a0018000000000001c633640001000000\
    002000020100000200180001c63364005240bc3c1c205cf241027c66f7a7f262\
    00140002dae58452e38f4c6abb9e6717efb1f345";

fn site() -> Prefix {
    Prefix { address: Address::Ip([198, 51, 100, 0].into()), length: 24 }
}

fn reply() -> MapReply {
    let records = vec![Record { eid: site(), ttl_minutes: 10, ..Record::default() }];
    MapReply { nonce: NONCE, records, ..MapReply::default() }
}

fn opened() -> Opened {
    let data = hex::decode(FROM_ITR).unwrap();
    Protection::parse(&data).unwrap().open(NONCE, ITR_KEY.secret).unwrap()
}

#[test]
fn each_step_gives_the_bytes_that_were_computed_apart() {
    assert_eq!(hex::encode(protect_request(OTK, NONCE, ITR_KEY)), FROM_ITR);
    let at_server = opened().vouch(&[site()], false);
    let to_etr = at_server.for_etr(NONCE, ETR_KEY);
    assert_eq!(hex::encode(&to_etr), TO_ETR);
    let at_etr = Grant::from_map_server(&to_etr, NONCE, ETR_KEY.secret).unwrap();
    for grant in [at_server, at_etr] {
        assert_eq!(hex::encode(grant.sign_reply(reply())), REPLY);
    }
    let vouched = Vouched { prefixes: vec![site()], etr_cant_sign: false };
    assert_eq!(verify_reply(&hex::decode(REPLY).unwrap(), OTK), Ok(vouched));
}

#[test]
fn a_wrong_key_or_nonce_opens_nothing() {
    let data = hex::decode(FROM_ITR).unwrap();
    let protection = Protection::parse(&data).unwrap();
    assert_eq!(protection.key_id, 7);
    assert_eq!(protection.open(NONCE, b"other").err(), Some(SecurityError::WrongKey));
    assert_eq!(protection.open(1, ITR_KEY.secret).err(), Some(SecurityError::WrongKey));
    assert!(protection.open_clear().is_none());
    let signed = hex::decode(REPLY).unwrap();
    assert_eq!(verify_reply(&signed, OneTimeKey([9; 16])), Err(SecurityError::EidDigest));
    let plain = Message::Reply(reply()).to_bytes();
    assert_eq!(verify_reply(&plain, OTK), Err(SecurityError::Unprotected));
}

#[test]
fn an_etr_cannot_widen_what_the_map_server_vouched_for() {
    let to_etr = hex::decode(TO_ETR.replace("00180001c6", "00080001c6")).unwrap();
    let widened = Grant::from_map_server(&to_etr, NONCE, ETR_KEY.secret).unwrap();
    assert_eq!(verify_reply(&widened.sign_reply(reply()), OTK), Err(SecurityError::EidDigest));
}

#[test]
fn cisco_sends_its_key_in_clear_and_gets_a_reply_laid_out_like_its_own() {
    let Some(bytes) = vector("ecm-lisp-sec") else { return };
    let Ok(Message::Encapsulated(ecm)) = Message::parse(&bytes) else { panic!("no ECM") };
    let protection = Protection::parse(ecm.security.as_ref().unwrap()).unwrap();
    assert_eq!(protection.open(0, b"any").err(), Some(SecurityError::ClearKey));

    let mut theirs = vector("map-reply-lisp-sec").unwrap();
    let Ok(Message::Reply(reply)) = Message::parse(&theirs) else { panic!("no reply") };
    let host = Prefix { address: Address::Ip([172, 16, 100, 102].into()), length: 32 };
    let mut ours = protection.open_clear().unwrap().vouch(&[host], false).sign_reply(reply);
    // Cisco leaves the KDF ID zero, and the digests are of another key.
    assert_eq!(ours[59], 2);
    for bytes in [&mut ours, &mut theirs] {
        [59..60, 72..84, 88..100].into_iter().for_each(|differs| bytes[differs].fill(0));
    }
    assert_eq!(ours, theirs);
}

#[test]
fn algorithm_3_derives_a_key_for_each_message() {
    let authentication = Authentication { key_id: 5, ..Authentication::HMAC_SHA_256_HKDF };
    let register = MapRegister { nonce: NONCE, authentication, ..MapRegister::default() };
    assert_eq!(
        hex::encode(Message::Register(register).to_signed_bytes(ETR_KEY.secret)),
        "300000000102030405060708050300105f8a81460e05768c65d8e92633a7c40a"
    );
}

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn a_protected_reply_verifies_until_any_bit_changes(
        record in record(), prefix in prefix(), etr_cant_sign: bool, bit: usize,
    ) {
        let prefixes = vec![prefix];
        let grant = opened().vouch(&prefixes, etr_cant_sign);
        let mut bytes = grant.sign_reply(MapReply { records: vec![record], ..reply() });
        prop_assert_eq!(verify_reply(&bytes, OTK), Ok(Vouched { prefixes, etr_cant_sign }));
        let bit = bit % (8 * bytes.len());
        prop_assert!(verify_reply(&bytes[..bit / 8], OTK).is_err());
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(verify_reply(&bytes, OTK).is_err());
    }

    #[test]
    fn damaged_request_data_never_yields_another_key(at in 0..36usize, byte: u8, end in 0..=36usize) {
        let mut data = hex::decode(FROM_ITR).unwrap();
        prop_assert_eq!(Protection::parse(&data[..end]).is_ok(), end == 36);
        let in_key = (8..32).contains(&at) && data[at] != byte;
        data[at] = byte;
        let opened = Protection::parse(&data).and_then(|data| data.open(NONCE, ITR_KEY.secret));
        prop_assert!(!in_key || opened.is_err());
    }
}
