//! Seeded properties: nothing panics, and what is emitted reads back.

use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use xtr_wire::MacAddr;
use xtr_wire::control::*;

const SUPPORTED: [(u8, u16); 5] = [(1, 12), (1, 20), (2, 16), (2, 32), (3, 16)];

fn address() -> impl Strategy<Value = Address> {
    let plain = prop_oneof![
        Just(Address::None),
        any::<IpAddr>().prop_map(Address::Ip),
        any::<[u8; 6]>().prop_map(|mac| Address::Mac(MacAfi::Ieee802, MacAddr(mac))),
        any::<[u8; 6]>().prop_map(|mac| Address::Mac(MacAfi::Mac48, MacAddr(mac))),
        vec(1..=255u8, 0..9).prop_map(Address::Name),
        (14..=255u8, vec(any::<u8>(), 0..9))
            .prop_map(|(kind, body)| Address::Opaque { header: [0, kind, 7], body }),
    ];
    plain.prop_recursive(3, 12, 3, |inner| {
        let boxed = inner.clone().prop_map(Box::new);
        let hop =
            (any::<[bool; 3]>(), inner.clone()).prop_map(|([lookup, probe, strict], address)| {
                PathHop { lookup, probe, strict, address }
            });
        let replica =
            (any::<u8>(), inner.clone()).prop_map(|(level, address)| Replica { level, address });
        prop_oneof![
            vec(inner, 0..3).prop_map(Address::List),
            vec(hop, 0..3).prop_map(Address::Path),
            vec(replica, 0..3).prop_map(Address::Replication),
            (any::<(u32, u8)>(), boxed.clone()).prop_map(|((iid, mask_len), address)| {
                Address::Instance { iid, mask_len, address }
            }),
            (any::<[u8; 2]>(), boxed.clone(), boxed.clone()).prop_map(
                |([source_len, destination_len], source, destination)| {
                    Address::SourceDest { source_len, destination_len, source, destination }
                }
            ),
            (any::<(u32, u8, u8)>(), boxed.clone(), boxed).prop_map(
                |((iid, source_len, group_len), source, group)| {
                    Address::Multicast { iid, source_len, group_len, source, group }
                }
            ),
        ]
    })
}

prop_compose! {
    pub fn prefix()(address in address(), length: u8) -> Prefix {
        Prefix { address, length }
    }
}

prop_compose! {
    fn locator()(address in address(), shares: [u8; 4], flags: [bool; 3]) -> LocatorRecord {
        let [priority, weight, multicast_priority, multicast_weight] = shares;
        let [local, probed, reachable] = flags;
        LocatorRecord {
            address, priority, weight, multicast_priority, multicast_weight, local, probed, reachable,
        }
    }
}

prop_compose! {
    pub fn record()(
        eid in prefix(), ttl_minutes: u32, action in 0..8u8, authoritative: bool,
        version in 0..4096u16, locators in vec(locator(), 0..4),
    ) -> Record {
        Record { eid, ttl_minutes, action: Action(action), authoritative, version, locators }
    }
}

prop_compose! {
    pub fn identity()(xtr_id: u128, site_id: u64) -> XtrIdentity {
        XtrIdentity { xtr_id, site_id }
    }
}

prop_compose! {
    fn request()(
        flags: [bool; 6], nonce: u64, source_eid in address(), itr_rlocs in vec(address(), 1..4),
        eids in vec(prefix(), 0..3), map_data in option::of(record()),
        subscribe: bool, identity in option::of(identity()),
    ) -> MapRequest {
        let [authoritative, probe, solicit, from_pitr, solicited, dont_reply] = flags;
        MapRequest {
            authoritative, probe, solicit, from_pitr, solicited, dont_reply,
            subscribe: subscribe && !eids.is_empty(),
            nonce, source_eid, itr_rlocs, eids, map_data, identity,
        }
    }
}

prop_compose! {
    fn reply()(
        probe: bool, echo_nonce: bool, nonce: u64, records in vec(record(), 0..7),
        security: Option<Vec<u8>>,
    ) -> MapReply {
        MapReply { probe, echo_nonce, nonce, records, security }
    }
}

prop_compose! {
    fn notify()(
        nonce: u64, key_id: u8, form in 0..SUPPORTED.len(), records in vec(record(), 0..7),
        identity in option::of(identity()),
    ) -> MapNotify {
        let (algorithm, length) = SUPPORTED[form];
        let authentication = Authentication { key_id, algorithm, length };
        MapNotify { nonce, authentication, records, identity }
    }
}

prop_compose! {
    fn register()(flags: [bool; 5], body in notify()) -> MapRegister {
        let [proxy_reply, security_capable, ttl_is_timeout, merge, want_notify] = flags;
        let MapNotify { nonce, authentication, records, identity } = body;
        MapRegister {
            proxy_reply, security_capable, ttl_is_timeout, merge, want_notify,
            nonce, authentication, records, identity,
        }
    }
}

prop_compose! {
    fn ecm()(want_referral: bool, ip: IpAddr, ports: [u16; 2], payload: Vec<u8>) -> Encapsulated {
        let [source, destination] = ports.map(|port| SocketAddr::new(ip, port));
        Encapsulated { want_referral, security: None, source, destination, payload }
    }
}

fn message() -> impl Strategy<Value = Message> {
    prop_oneof![
        request().prop_map(Message::Request),
        reply().prop_map(Message::Reply),
        register().prop_map(Message::Register),
        notify().prop_map(Message::Notify),
        notify().prop_map(Message::NotifyAck),
        ecm().prop_map(Message::Encapsulated),
    ]
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn what_is_emitted_reads_back(message in message()) {
        prop_assert_eq!(Message::parse(&message.to_signed_bytes(b"key")), Ok(message));
    }

    #[test]
    fn damaged_messages_never_panic(message in message(), damage in vec(any::<(usize, u8)>(), 0..6)) {
        let mut bytes = message.to_bytes();
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        for end in (0..=bytes.len()).rev().step_by(7) {
            prop_assert!(!verify(&bytes[..end], b"key"));
            if let Ok(read) = Message::parse(&bytes[..end]) {
                prop_assert_eq!(Message::parse(&read.to_bytes()), Ok(read));
            }
        }
    }

    #[test]
    fn a_signature_covers_every_bit(register in register(), bit: usize, key: Vec<u8>) {
        let mut bytes = Message::Register(register).to_signed_bytes(&key);
        prop_assert!(verify(&bytes, &key));
        let bit = bit % (8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(!verify(&bytes, &key));
    }
}

#[test]
fn a_digest_that_stops_before_the_xtr_id_verifies() {
    let (authentication, identity) = (Authentication::HMAC_SHA_256, Some(XtrIdentity::default()));
    let register = MapRegister { authentication, identity, ..MapRegister::default() };
    let mut bytes = Message::Register(register).to_bytes();
    let end = bytes.len() - 24;
    sign(&mut bytes[..end], b"key");
    assert!(verify(&bytes, b"key"));
}

#[test]
fn a_digest_too_short_to_mean_anything_never_verifies() {
    let authentication = Authentication { length: 1, ..Authentication::HMAC_SHA_1 };
    let mut bytes =
        Message::Notify(MapNotify { authentication, ..MapNotify::default() }).to_bytes();
    for guess in 0..=255 {
        bytes[16] = guess;
        assert!(!verify(&bytes, b"key"));
    }
}

#[test]
fn endless_nesting_is_refused() {
    let source_eid = (0..100).fold(Address::None, |inner, _| Address::List(vec![inner]));
    let bytes = Message::Request(MapRequest { source_eid, ..MapRequest::default() }).to_bytes();
    assert_eq!(Message::parse(&bytes), Err(ParseError::TooDeep));
}
