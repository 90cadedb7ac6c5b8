//! Each reply and notify that other implementations were recorded sending, given to an agent that
//! waits for it.
//!
//! Our nonce has to take the recorded one's place, and a signed message is then signed again. The
//! codec's own tests check the recorded HMACs.

use std::path::PathBuf;
use std::process::Command;

use xtr_lisp::{decode_eid, decode_mapping, rlocs_in};

use super::dissection::has_tshark;
use super::shared_files::shared;
use super::*;

fn recorded_payloads() -> Option<Vec<(String, Vec<u8>)>> {
    let shared = shared("").filter(|_| has_tshark())?;
    let vectors = std::fs::read_to_string(shared.join("vectors/cisco.txt")).unwrap();
    let udp = vectors.split("\n\n").filter(|vector| vector.contains("layer: udp-payload-4342"));
    let mut lines: Vec<_> = udp
        .map(|vector| {
            (
                vector.lines().next().unwrap().to_owned(),
                vector.split("hex: ").nth(1).unwrap().trim().to_owned(),
            )
        })
        .collect();
    let files = ["captures", "captures/peers"]
        .into_iter()
        .flat_map(|it| shared.join(it).read_dir().unwrap());
    let is_capture = |path: &PathBuf| path.extension().is_some_and(|end| end != "md");
    let captures: Vec<_> = files.map(|entry| entry.unwrap().path()).filter(is_capture).collect();
    let folder = tempfile::tempdir().unwrap();
    let merged = folder.path().join("all.pcapng");
    assert!(
        Command::new("mergecap").arg("-aw").arg(&merged).args(captures).status().unwrap().success()
    );
    let fields =
        "-Y udp.port==4342&&!icmp -T fields -E occurrence=f -e frame.number -e udp.payload";
    let output =
        Command::new("tshark").arg("-r").arg(merged).args(fields.split(' ')).output().unwrap();
    for line in String::from_utf8(output.stdout).unwrap().lines() {
        let (frame, payload) = line.split_once('\t').unwrap();
        lines.push((format!("frame {frame}"), payload.to_owned()));
    }
    Some(lines.into_iter().map(|(place, text)| (place, hex::decode(text).unwrap())).collect())
}

fn with_nonce(bytes: &[u8], nonce: u64) -> Vec<u8> {
    let mut bytes = [&bytes[..4], &nonce.to_be_bytes(), &bytes[12..]].concat();
    sign(&mut bytes, KEY);
    bytes
}

/// Asks for the first record's EID, and gives the recording as the answer.
fn assert_is_installed(place: &str, bytes: &[u8], first: &Record, keys: &str) {
    let expected = decode_mapping(first).unwrap();
    let mut fabric = Fabric::with(IN_MAPPING, keys).without_server();
    fabric.miss(A, expected.eid.first_host());
    let nonce = fabric.requests()[0].1.nonce;
    fabric.inject(SERVER, rloc(A), &with_nonce(bytes, nonce));
    let installed = fabric.nodes[A].installed.get(&expected.eid);
    assert_eq!(installed, (first.ttl_minutes > 0).then_some(&expected), "{place}");
    assert_eq!(fabric.nodes[A].agent.status(fabric.now).pending_requests, 0, "{place}");
    assert_eq!(expected.locators.len(), first.locators.len(), "{place}");
}

fn assert_proves_reachability(place: &str, bytes: &[u8], probed: &Record) {
    let (eid, peers) = (decode_eid(&probed.eid).unwrap(), [rloc(B)]);
    let mut fabric = Fabric::new();
    fabric.loses = |_| true;
    fabric.miss(A, eid.first_host());
    fabric.answer(vec![record(eid, 10, &peers)]);
    let Message::Request(probe) = &fabric.probes[0].message else { panic!("no probe") };
    fabric.inject(rloc(B), rloc(A), &with_nonce(bytes, probe.nonce));
    assert_eq!(fabric.locator(A, rloc(B)).state, "up", "{place}");
}

/// Becomes the node that the record is of, and gives the recording as the confirmation.
fn assert_confirms(place: &str, bytes: &[u8], confirmed: &Record) {
    let (mut fabric, eid) = (Fabric::new().without_server(), decode_eid(&confirmed.eid).unwrap());
    fabric.nodes[A].rlocs.extend(rlocs_in(&confirmed.locators));
    fabric.connect(A);
    fabric.up(A, eid);
    let nonce = fabric.registers()[0].1.nonce;
    fabric.inject(SERVER, rloc(A), &with_nonce(bytes, nonce));
    assert_eq!(fabric.state(A, eid), Some(RegistrationState::Registered), "{place}");
}

/// Has the EID that is asked for. Whatever the ECM's own addresses, the ITR-RLOC gets the reply.
fn assert_is_answered(place: &str, bytes: &[u8], request: &MapRequest) {
    let mut fabric = Fabric::new();
    fabric.nodes[A].rlocs.push(ip("2001:db8:ff::1"));
    fabric.connect(A);
    fabric.up(A, decode_eid(&request.eids[0]).unwrap());
    fabric.inject(SERVER, rloc(A), bytes);
    let sent = if request.probe { fabric.probes.last() } else { fabric.wire.last() }.unwrap();
    assert!(matches!(&sent.message, Message::Reply(it) if it.nonce == request.nonce), "{place}");
    assert!(request.itr_rlocs.contains(&Address::Ip(sent.to.ip())), "{place}");
}

#[test]
fn each_recorded_reply_notify_and_request_has_its_effect() {
    let Some(payloads) = recorded_payloads() else { return };
    let (mut replies, mut probes, mut notifies, mut publications, mut malformed) = (0, 0, 0, 0, 0);
    let mut requests = 0;
    for (place, bytes) in &payloads {
        match Message::parse(bytes) {
            Ok(Message::Reply(reply)) if reply.probe => {
                probes += 1;
                assert_proves_reachability(place, bytes, &reply.records[0]);
            }
            Ok(Message::Reply(reply)) => {
                replies += 1;
                assert_is_installed(place, bytes, &reply.records[0], "");
            }
            Ok(Message::Notify(notify)) if notify.authentication.length == 0 => {
                publications += 1;
                let keys = "subscribe = true\nunsigned-publications = true";
                assert_is_installed(place, bytes, &notify.records[0], keys);
            }
            Ok(Message::Notify(notify)) => {
                notifies += 1;
                notify.records.iter().for_each(|record| assert_confirms(place, bytes, record));
            }
            Ok(Message::Request(request)) if request.probe => {
                requests += 1;
                assert_is_answered(place, bytes, &request);
            }
            Ok(Message::Encapsulated(ecm)) if ecm.security.is_none() => {
                let Ok(Message::Request(request)) = Message::parse(&ecm.payload) else { continue };
                requests += 1;
                assert_is_answered(place, bytes, &request);
            }
            Ok(_) => {}
            Err(_) => malformed += 1,
        }
    }
    assert!(requests > 50, "{requests}");
    // One hand-made Map-Notify announces an xTR-ID that it does not have.
    assert_eq!((replies, probes, notifies, publications, malformed), (46, 8, 40, 5, 1));
}
