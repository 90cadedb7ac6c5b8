//! The reliable transport.

use xtr_map_server::StreamOutput;
use xtr_wire::control::reliable::*;

use crate::lab::*;
use crate::recordings::vector;

const HOST: &str = "10.1.0.7";
const REFRESH: &str = "refresh";

fn connection(node: u8) -> Route {
    Route { peer: (rloc(node), 40_000).into(), ..route(node) }
}

impl Lab {
    fn connect(&mut self, node: u8) -> bool {
        self.server.handle_connect(self.now, connection(node))
    }

    fn write(&mut self, node: u8, register: MapRegister, key: &[u8]) -> Vec<String> {
        let body = Body::Registration(Message::Register(register).to_signed_bytes(key));
        self.server.handle_stream(self.now, connection(node), &Frame { id: 0, body }.to_bytes());
        self.read()
    }

    fn read(&mut self) -> Vec<String> {
        let (mut deframer, mut read) = (Deframer::default(), Vec::new());
        while let Some((_, output)) = self.server.poll_stream() {
            match output {
                StreamOutput::Data(bytes) => deframer.push(&bytes),
                StreamOutput::Close => read.push("close".to_owned()),
            }
            while let Some(frame) = deframer.next_frame().unwrap() {
                read.push(match frame.body {
                    Body::Refresh { scope: 4, prefix: Some(prefix), .. } => {
                        format!("refresh {}", decode_eid(&prefix).unwrap().address)
                    }
                    Body::Refresh { rejected_only: false, .. } => REFRESH.to_owned(),
                    Body::Refresh { .. } => "refresh rejected".to_owned(),
                    Body::Ack(_) => "ack".to_owned(),
                    Body::Rejection { reason: Reason(reason), .. } => format!("rejection {reason}"),
                    Body::Mapping { record, .. } => spell(&record),
                    other => panic!("{other:?}"),
                });
            }
        }
        read
    }
}

fn connected() -> Lab {
    let mut lab = Lab::new();
    assert!(!lab.connect(1), "it has not registered over UDP");
    lab.register(1, HOST, &[at(1)]);
    assert!(lab.connect(1));
    assert_eq!(lab.read(), [REFRESH]);
    assert_eq!(lab.write(1, registration(1, HOST, &[at(1)]), KEY), ["ack", "10.1.0.7 at 1"]);
    lab
}

#[test]
fn a_registration_lasts_as_long_as_its_connection_and_then_the_timeout() {
    let mut lab = connected();
    assert_eq!(lab.write(1, registration(1, "11.0.0.1", &[at(1)]), KEY), ["rejection 1"]);
    assert_eq!(lab.write(1, registration(1, "10.1.0.8", &[at(1)]), b"other"), ["rejection 2"]);
    lab.write(1, registration(1, "10.1.0.9", &[at(1)]), KEY);
    assert_eq!(lab.write(1, registration(1, "10.1.0.9", &[]), KEY), ["ack"]);
    // A datagram that was overtaken.
    lab.register(1, HOST, &[at(1)]);
    lab.run(1_000_000);
    lab.server.handle_disconnect(lab.now, connection(1));
    lab.run(179);
    assert_eq!([lab.lig(HOST), lab.lig("10.1.0.9")], ["10.1.0.7 at 1", "10.1.0.9 negative"]);
    lab.run(1);
    assert_eq!(lab.lig(HOST), "10.1.0.7 negative");
}

#[test]
fn a_move_is_told_once_on_the_connection_and_the_host_can_come_back() {
    let mut lab = connected();
    assert!(lab.register(2, HOST, &[at(2)]).is_empty() && lab.run(60).is_empty());
    assert_eq!(lab.read(), ["10.1.0.7 at 2"]);
    assert_eq!(lab.write(1, registration(1, HOST, &[at(1)]), KEY), ["ack", "10.1.0.7 at 1"]);
    assert_eq!(spelled(&lab.run(0)), ["2: notify 10.1.0.7 at 1"]);
}

#[test]
fn a_datagram_that_the_stream_overtook_changes_nothing() {
    let mut lab = connected();
    let numbered =
        |nonce, locators: &[Locator]| MapRegister { nonce, ..registration(1, HOST, locators) };
    lab.write(1, numbered(50, &[at(1)]), KEY);
    lab.send_register(1, numbered(48, &[at(11)]));
    lab.send_register(1, numbered(49, &[]));
    assert_eq!((lab.lig(HOST), lab.count("refused-replay")), ("10.1.0.7 at 1".into(), 2));
    lab.send_register(1, numbered(51, &[at(11)]));
    assert_eq!(lab.lig(HOST), "10.1.0.7 at 11");
}

#[test]
fn an_old_message_from_elsewhere_cannot_undo_what_a_connection_holds() {
    let mut lab = connected();
    let numbered =
        |nonce, locators: &[Locator]| MapRegister { nonce, ..registration(1, HOST, locators) };
    lab.write(1, numbered(1 << 60, &[at(1)]), KEY);
    lab.register(66, "10.6.0.6", &[at(66)]);
    assert!(lab.connect(66));
    lab.run(7200);
    lab.read();
    for old in [numbered(5, &[]), numbered(6, &[at(1)]), numbered(1 << 60, &[at(1)])] {
        lab.send_register(66, old.clone());
        assert_eq!(lab.write(66, old, KEY), ["rejection 4"]);
    }
    lab.run(600);
    assert_eq!((lab.lig(HOST), lab.count("refused-replay")), ("10.1.0.7 at 1".into(), 6));

    // With random nonces an old one may be higher, and then the node is asked again.
    for (nonce, locators) in [(2 << 60, &[][..]), (3 << 60, &[at(1)])] {
        lab.send_register(66, numbered(nonce, locators));
        assert_eq!(lab.read(), ["refresh 10.1.0.7/32"]);
        lab.write(1, numbered(nonce + 1, &[at(1)]), KEY);
        lab.run(600);
        assert_eq!((lab.lig(HOST), lab.read()), ("10.1.0.7 at 1".into(), vec![]));
    }
}

#[test]
fn another_nodes_message_is_refused_on_a_connection_too() {
    let mut lab = connected();
    let theirs = MapRegister { nonce: 9, ..registration(2, "10.1.0.8", &[at(2)]) };
    lab.send_register(2, theirs.clone());
    assert_eq!(lab.write(1, theirs, KEY), ["rejection 4"]);
    assert_eq!(lab.count("refused-replay"), 1);
}

#[test]
fn lost_framing_or_a_revoked_key_closes_the_connection() {
    let mut lab = connected();
    lab.server.handle_stream(lab.now, connection(1), &[0; 8]);
    assert_eq!(lab.read(), ["close"]);

    let mut lab = connected();
    lab.server.reload(lab.now, config(&SITE.replace("10.0.0.0", "11.0.0.0"))).unwrap();
    assert_eq!(lab.read(), ["rejection 1", "refresh rejected"]);
    lab.server.reload(lab.now, config(&SITE.replace("lab-key", "new-key"))).unwrap();
    assert_eq!((lab.read(), lab.connect(1)), (vec!["close".to_owned()], false));

    let mut lab = Lab::with(&format!("reliable-transport = false\n{SITE}"));
    lab.register(1, HOST, &[at(1)]);
    assert!(!lab.connect(1));
}

#[test]
fn a_cisco_edge_gets_the_bytes_that_a_cisco_server_sends() {
    let Some(register) = vector("map-register") else { return };
    let site = SITE
        .replace("lab-key", "nwktimes")
        .replace("100, prefix = '10.0.0.0/8", "200, prefix = '172.16.0.0/12");
    let mut lab = Lab::with(&site);
    assert_eq!(lab.send(1, &register).len(), 1);
    assert!(lab.connect(1));
    lab.server.handle_stream(
        lab.now,
        connection(1),
        &vector("reliable-registration-two-instances").unwrap(),
    );
    let Some((_, StreamOutput::Data(bytes))) = lab.server.poll_stream() else { panic!("no data") };
    assert!(bytes.starts_with(&vector("reliable-registration-refresh").unwrap()));
    // A Refresh, and then an Ack and a Mapping Notification for each host.
    assert_eq!(bytes.len(), 15 + 2 * (31 + 76));
    assert_eq!(lab.lig("172.16.100.101"), "172.16.100.101 at 192.168.1.1");
}
