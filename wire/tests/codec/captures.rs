//! Every control message in the captures must read as tshark reads it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use xtr_wire::control::*;

use crate::{available, shared, tshark};

const PEERS_KEY: &[u8] = b"lab-key";

/// The tshark fields that are compared, without their `lisp.` prefix.
const FIELDS: &str = "type nonce records keyid authlen xtrid siteid ecm.flags.sec ecm.flags.ddt \
    mreq.flags.auth mreq.flags.probe mreq.flags.smr mreq.flags.pitr mreq.flags.smri \
    mreq.srceid.ipv4 mreq.srceid_ipv6 mreq.itr_rloc_ipv4 mreq.itr_rloc_ipv6 \
    mreq.record.prefix.length mreq.record.prefix.ipv4 mreq.record.prefix.ipv6 \
    mrep.flags.probe mrep.flags.enlr mreg.flags.pmr mreg.flags.sec mreg.flags.wmn \
    mapping.ttl mapping.loccnt mapping.eid.masklen mapping.act mapping.auth mapping.ver \
    mapping.eid.ipv4 mapping.eid.ipv6 loc.priority loc.weight loc.multicast_priority \
    loc.multicast_weight loc.flags.local loc.flags.probe loc.flags.reach loc.locator \
    lcaf.iid lcaf.iid.ipv4 lcaf.iid.ipv6 lcaf.iid.mac lcaf.elp_hop.ipv4 lcaf_elp_hop.flags.strict";

/// The values of each field, in the order of the message and in tshark's spelling.
#[derive(Debug, Default, PartialEq)]
struct Fields(BTreeMap<String, Vec<String>>);

impl Fields {
    fn put(&mut self, name: &str, value: impl ToString) {
        self.0.entry(name.to_owned()).or_default().push(value.to_string());
    }

    fn flags(&mut self, prefix: &str, flags: &[(&str, bool)]) {
        flags.iter().for_each(|(name, set)| self.put(&format!("{prefix}.{name}"), u8::from(*set)));
    }

    /// `names` are the fields of a plain IPv4 and IPv6 address in this place.
    fn address(&mut self, address: &Address, names: [&str; 2]) {
        match address {
            Address::None => {}
            Address::Ip(ip) => self.put(names[usize::from(ip.is_ipv6())], ip),
            Address::Mac(_, mac) => self.put("lcaf.iid.mac", mac),
            Address::Instance { iid, address, .. } => {
                self.put("lcaf.iid", iid);
                self.address(address, ["lcaf.iid.ipv4", "lcaf.iid.ipv6"]);
            }
            Address::Path(hops) => hops.iter().for_each(|hop| {
                self.flags("lcaf_elp_hop.flags", &[("strict", hop.strict)]);
                self.address(&hop.address, ["lcaf.elp_hop.ipv4", "lcaf.elp_hop.ipv6"]);
            }),
            other => panic!("tshark read no such address: {other:?}"),
        }
    }

    fn record(&mut self, record: &Record) {
        self.put("mapping.ttl", record.ttl_minutes);
        self.put("mapping.loccnt", record.locators.len());
        self.put("mapping.eid.masklen", record.eid.length);
        self.put("mapping.act", record.action.0);
        self.put("mapping.ver", record.version);
        self.flags("mapping", &[("auth", record.authoritative)]);
        self.address(&record.eid.address, ["mapping.eid.ipv4", "mapping.eid.ipv6"]);
        for locator in &record.locators {
            self.put("loc.priority", locator.priority);
            self.put("loc.weight", locator.weight);
            self.put("loc.multicast_priority", locator.multicast_priority);
            self.put("loc.multicast_weight", locator.multicast_weight);
            let LocatorRecord { local, probed, reachable, .. } = *locator;
            self.flags("loc.flags", &[("local", local), ("probe", probed), ("reach", reachable)]);
            self.address(&locator.address, ["loc.locator"; 2]);
        }
    }

    fn header(&mut self, kind: u8, nonce: u64, count: usize) {
        self.put("type", kind);
        self.put("nonce", format!("{nonce:#018x}"));
        self.put("records", count);
    }

    fn signed(&mut self, kind: u8, body: &MapNotify) {
        self.header(kind, body.nonce, body.records.len());
        let Authentication { key_id, algorithm, length } = body.authentication;
        self.put("keyid", format!("0x{key_id:02x}{algorithm:02x}"));
        self.put("authlen", length);
        body.records.iter().for_each(|record| self.record(record));
        if let Some(XtrIdentity { xtr_id, site_id }) = body.identity {
            self.put("xtrid", format!("{xtr_id:032x}"));
            self.put("siteid", format!("{site_id:016x}"));
        }
    }

    fn request(&mut self, request: &MapRequest) {
        self.header(1, request.nonce, request.eids.len());
        let MapRequest { authoritative, probe, solicit, from_pitr, solicited, .. } = *request;
        self.flags("mreq.flags", &[("auth", authoritative), ("probe", probe), ("smr", solicit)]);
        self.flags("mreq.flags", &[("pitr", from_pitr), ("smri", solicited)]);
        self.address(&request.source_eid, ["mreq.srceid.ipv4", "mreq.srceid_ipv6"]);
        for rloc in &request.itr_rlocs {
            self.address(rloc, ["mreq.itr_rloc_ipv4", "mreq.itr_rloc_ipv6"]);
        }
        for eid in &request.eids {
            self.put("mreq.record.prefix.length", eid.length);
            self.address(&eid.address, ["mreq.record.prefix.ipv4", "mreq.record.prefix.ipv6"]);
        }
        request.map_data.iter().for_each(|record| self.record(record));
    }

    fn message(&mut self, message: Message) {
        match message {
            Message::Request(request) => self.request(&request),
            Message::Reply(reply) => {
                self.header(2, reply.nonce, reply.records.len());
                self.flags("mrep.flags", &[("probe", reply.probe), ("enlr", reply.echo_nonce)]);
                reply.records.iter().for_each(|record| self.record(record));
            }
            Message::Register(register) => {
                let MapRegister { proxy_reply, security_capable, want_notify, .. } = register;
                let flags = [("pmr", proxy_reply), ("sec", security_capable), ("wmn", want_notify)];
                self.flags("mreg.flags", &flags);
                let MapRegister { nonce, authentication, records, identity, .. } = register;
                self.signed(3, &MapNotify { nonce, authentication, records, identity });
            }
            Message::Notify(notify) => self.signed(4, &notify),
            // tshark knows no more of it than its type.
            Message::NotifyAck(_) => self.put("type", 5),
            Message::Encapsulated(ecm) => {
                self.put("type", 8);
                let flags = [("sec", ecm.security.is_some()), ("ddt", ecm.want_referral)];
                self.flags("ecm.flags", &flags);
                self.message(Message::parse(&ecm.payload).unwrap());
            }
        }
    }
}

struct Frame {
    place: String,
    payload: Vec<u8>,
    complaint: String,
    fields: Fields,
}

fn dissect(capture: &Path) -> Vec<Frame> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(capture).args(["-Y", "udp.port == 4342 && !icmp && !icmpv6", "-Tfields"]);
    tshark.args(["-eframe.number", "-eudp.payload", "-e_ws.expert.message"]);
    let output =
        tshark.args(FIELDS.split(' ').map(|name| format!("-elisp.{name}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let frame = |line: &str| {
        let columns: Vec<_> = line.split('\t').collect();
        let mut fields = Fields::default();
        for (name, values) in FIELDS.split(' ').zip(&columns[3..]) {
            values.split_terminator(',').for_each(|value| fields.put(name, value));
        }
        Frame {
            place: format!("{} frame {}", capture.display(), columns[0]),
            payload: hex::decode(columns[1].split(',').next().unwrap()).unwrap(),
            complaint: columns[2].to_owned(),
            fields,
        }
    };
    String::from_utf8(output.stdout).unwrap().lines().map(frame).collect()
}

fn frames_in(folder: &str) -> Option<Vec<Frame>> {
    let has_tshark = Command::new("tshark").arg("-v").output().is_ok();
    let folder = shared(folder).filter(|_| available(has_tshark, "tshark"))?;
    let files = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let is_capture = |path: &PathBuf| path.extension().is_some_and(|end| end != "md");
    Some(files.filter(is_capture).flat_map(|capture| dissect(&capture)).collect())
}

fn assert_reads_as_in_tshark(Frame { place, payload, complaint, fields }: &Frame) {
    let parsed = Message::parse(payload);
    if complaint.contains("Malformed") {
        return assert!(parsed.is_err(), "{place}");
    }
    let message = parsed.unwrap_or_else(|error| panic!("{place}: {error}"));
    if let (Message::Reply(reply), true) = (&message, complaint.contains("Unexpected AFI (0)")) {
        // tshark gives up on a path that is wrapped in a list with an empty first entry.
        let wrapped = &reply.records[0].locators[0].address;
        let Address::List(items) = wrapped else { panic!("{place}: {wrapped:?}") };
        assert!(matches!(&items[..], [Address::None, Address::Path(hops)] if hops.len() == 2));
        return assert_eq!(&message.to_bytes(), payload, "{place}");
    }
    let mut ours = Fields::default();
    ours.message(message);
    assert_eq!(&ours, fields, "{place}");
}

#[test]
fn public_captures_read_as_in_tshark() {
    let Some(frames) = frames_in("captures") else { return };
    assert!(frames.len() > 50, "only {} messages", frames.len());
    frames.iter().for_each(assert_reads_as_in_tshark);
}

#[test]
fn the_subscriptions_that_lispers_net_accepted_are_emitted_byte_for_byte() {
    let Some(capture) = shared("captures/peers/lispers-client-pubsub.pcap") else { return };
    let filter = ["-Y", "lisp.type == 8", "-Tfields", "-Eoccurrence=f", "-eudp.payload", "-r"];
    let Some(text) = tshark(&[&filter[..], &[capture.to_str().unwrap()]].concat(), &[]) else {
        return;
    };
    assert_eq!(text.lines().count(), 2);
    for line in text.lines() {
        let ecm = Message::parse(&hex::decode(line).unwrap());
        let Ok(Message::Encapsulated(Encapsulated { payload, .. })) = ecm else {
            panic!("{ecm:?}")
        };
        let Ok(Message::Request(request)) = Message::parse(&payload) else { panic!("{line}") };
        assert!(request.subscribe && request.identity.is_some_and(|ids| ids.xtr_id != 0));
        let without_site_id = Message::parse(&payload[..payload.len() - 8]);
        let identity = request.identity.map(|ids| XtrIdentity { site_id: 0, ..ids });
        assert_eq!(
            without_site_id,
            Ok(Message::Request(MapRequest { identity, ..request.clone() }))
        );
        assert_eq!(Message::Request(request).to_bytes(), payload);
    }
}

#[test]
fn peers_captures_read_as_in_tshark_and_their_hmacs_verify() {
    let Some(frames) = frames_in("captures/peers") else { return };
    let mut verified = 0;
    for frame in &frames {
        assert_reads_as_in_tshark(frame);
        let length = match Message::parse(&frame.payload).unwrap() {
            Message::Register(register) => register.authentication.length,
            Message::Notify(notify) | Message::NotifyAck(notify) => notify.authentication.length,
            _ => 0,
        };
        assert_eq!(verify(&frame.payload, PEERS_KEY), length > 0, "{}", frame.place);
        assert!(!verify(&frame.payload, b"other-key"), "{}", frame.place);
        verified += usize::from(length > 0);
    }
    assert!(verified > 50, "only {verified} of {} messages are signed", frames.len());
}
