//! Cisco's and OpenDaylight's messages, against the decoding that is printed beside them.

use std::collections::BTreeMap;
use std::fs::read_to_string;

use xtr_wire::control::*;

use crate::shared;

fn spell(address: &Address) -> String {
    match address {
        Address::None => "AFI 0".to_owned(),
        Address::Ip(ip) => ip.to_string(),
        Address::Instance { iid, address, .. } => format!("[{iid}] {}", spell(address)),
        other => panic!("no vector has {other:?}"),
    }
}

fn flags(flags: &[(&str, bool)]) -> String {
    let spelled: Vec<_> =
        flags.iter().map(|(name, set)| format!("{name}={}", u8::from(*set))).collect();
    spelled.join(" ")
}

fn record_facts(record: &Record, facts: &mut Vec<String>) {
    let Record { eid, ttl_minutes, action: Action(action), authoritative, .. } = record;
    let (address, bit) = (spell(&eid.address), flags(&[("A", *authoritative)]));
    facts.push(format!("{address}/{} ttl {ttl_minutes} action {action} {bit}", eid.length));
    assert_eq!(record.locators.len(), 1);
    let LocatorRecord { priority, weight, multicast_priority, multicast_weight, .. } =
        record.locators[0];
    let LocatorRecord { ref address, local, probed, reachable, .. } = record.locators[0];
    facts.push(format!(
        "locator {} priority {priority} weight {weight} mpriority {multicast_priority} \
         mweight {multicast_weight} flags {:#06x}",
        spell(address),
        u8::from(local) << 2 | u8::from(probed) << 1 | u8::from(reachable),
    ));
}

/// What we read, in the words of the `expect` lines.
fn facts(message: &Message) -> Vec<String> {
    let mut facts = Vec::new();
    let mut signed = |auth: Authentication, identity: Option<XtrIdentity>| {
        let XtrIdentity { xtr_id, site_id } = identity.unwrap();
        facts.push(format!("key-id 0x{:02x}{:02x}", auth.key_id, auth.algorithm));
        facts.push(format!("auth-len {}", auth.length));
        facts.push(format!("xtr-id {xtr_id:032x}, site-id {site_id}"));
    };
    let (head, nonce, records) = match message {
        Message::Register(register) => {
            signed(register.authentication, register.identity);
            let first = flags(&[("P", register.proxy_reply), ("S", register.security_capable)]);
            let last = flags(&[("M", register.want_notify)]);
            (format!("Map-Register {first} I=1 R=0 {last}"), register.nonce, &register.records[..])
        }
        Message::Notify(notify) => {
            signed(notify.authentication, notify.identity);
            ("Map-Notify I=1".to_owned(), notify.nonce, &notify.records[..])
        }
        Message::Reply(reply) => {
            let security = reply.security.as_ref();
            facts.extend(security.map(|data| format!("{}-byte LISP-SEC trailer", data.len())));
            let bits =
                flags(&[("P", reply.probe), ("E", reply.echo_nonce), ("S", security.is_some())]);
            (format!("Map-Reply {bits}"), reply.nonce, &reply.records[..])
        }
        Message::Request(request) => {
            let (rlocs, eids) = (&request.itr_rlocs, &request.eids);
            facts.push(format!("source EID {}", spell(&request.source_eid)));
            facts.push(format!("{} ITR-RLOC {}", rlocs.len(), spell(&rlocs[0])));
            facts.push(format!(
                "{} request {}/{}",
                eids.len(),
                spell(&eids[0].address),
                eids[0].length
            ));
            let bits = flags(&[
                ("A", request.authoritative),
                ("M", request.map_data.is_some()),
                ("P", request.probe),
                ("S", request.solicit),
                ("p", request.from_pitr),
                ("s", request.solicited),
            ]);
            (format!("Map-Request {bits}"), request.nonce, request.map_data.as_slice())
        }
        Message::Encapsulated(Encapsulated {
            want_referral,
            security,
            source,
            destination,
            payload,
        }) => {
            facts.push(format!("{} bytes of LISP-SEC data", security.as_ref().unwrap().len()));
            facts.push(format!("inner IPv4 {} to {}", source.ip(), destination.ip()));
            facts.push(format!("UDP {} to {}", source.port(), destination.port()));
            let Ok(Message::Request(inner)) = Message::parse(payload) else { panic!("no request") };
            (format!("ECM S=1 {}", flags(&[("D", *want_referral)])), inner.nonce, &[][..])
        }
        Message::NotifyAck(_) => panic!("no vector is an acknowledgement"),
    };
    facts.extend([head, format!("nonce {nonce:016x}")]);
    records.iter().for_each(|record| record_facts(record, &mut facts));
    facts
}

#[test]
fn cisco_vectors_decode_verify_and_are_emitted_byte_for_byte() {
    let Some(path) = shared("vectors/cisco.txt") else { return };
    let (mut decoded, mut verified) = (0, 0);
    for block in read_to_string(path).unwrap().split("\n\n") {
        let vector: BTreeMap<_, _> =
            block.lines().filter_map(|line| line.split_once(": ")).collect();
        if vector.get("layer") != Some(&"udp-payload-4342") {
            continue;
        }
        let (name, bytes) = (vector["name"], hex::decode(vector["hex"]).unwrap());
        let message = Message::parse(&bytes).unwrap_or_else(|error| panic!("{name}: {error}"));
        for fact in facts(&message) {
            assert!(vector["expect"].contains(&fact), "{name}: we read {fact:?}");
        }
        let key = vector["how"].split_once("verifies with key ").map(|(_, rest)| rest);
        let key = key.and_then(|rest| rest.split(' ').next()).unwrap_or_default().as_bytes();
        assert_eq!(verify(&bytes, key), !key.is_empty(), "{name}");
        // Our inner IP header has its own TOS and ID.
        if !matches!(message, Message::Encapsulated(_)) {
            assert_eq!(hex::encode(message.to_signed_bytes(key)), vector["hex"], "{name}");
        }
        decoded += 1;
        verified += usize::from(!key.is_empty());
    }
    assert!(decoded >= 9 && verified >= 3, "{decoded} decoded, {verified} verified");
}

#[test]
fn opendaylight_registrations_are_signed_alike_with_both_algorithms() {
    let Some(path) = shared("specs/layouts.md") else { return };
    let text = read_to_string(path).unwrap();
    let (_, after) = text.split_once("verify with the key `").unwrap();
    let key = after.split('`').next().unwrap().as_bytes();
    let blocks = after.split("\n\n").map(|block| block.split_whitespace().collect::<String>());
    let mut algorithms = Vec::new();
    for bytes in blocks.filter_map(|block| hex::decode(block).ok()) {
        let message = Message::parse(&bytes).unwrap();
        assert!(verify(&bytes, key));
        assert_eq!(message.to_signed_bytes(key), bytes);
        let Message::Register(register) = message else { panic!("{message:?}") };
        algorithms.push(register.authentication);
    }
    assert_eq!(algorithms, [Authentication::HMAC_SHA_1, Authentication::HMAC_SHA_256]);
}
