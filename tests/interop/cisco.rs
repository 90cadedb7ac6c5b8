//! `xtr map-server` on its real sockets, fed the messages of a Cisco edge.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use xtr_lab::MapServer;
use xtr_wire::control::reliable::{Body, Deframer, Reason};
use xtr_wire::control::{Message, verify};

use crate::support::recordings::vector;
use crate::support::{Fabric, Family, Machine, PATIENCE, Shell, XTR, receive};

struct Connection(TcpStream, Deframer);

impl Connection {
    fn open(from: &Machine, to: &str) -> Result<Self, ErrorKind> {
        let stream = from.enter(|| Ok(TcpStream::connect((to, 4342)))).unwrap();
        let stream = stream.map_err(|error| error.kind())?;
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Ok(Self(stream, Deframer::default()))
    }

    fn read(&mut self) -> Result<Body, ErrorKind> {
        let mut buffer = [0; 1000];
        loop {
            if let Some(frame) = self.1.next_frame().unwrap() {
                return Ok(frame.body);
            }
            match self.0.read(&mut buffer).map_err(|error| error.kind()) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof),
                Ok(length) => self.1.push(&buffer[..length]),
                Err(ErrorKind::Interrupted) => {}
                Err(other) => return Err(other),
            }
        }
    }
}

#[test]
fn a_cisco_edge_moves_to_tcp_and_sees_the_server_reload() {
    let Some(register) = vector("map-register") else { return };
    let fabric = Fabric::new(Family::V4);
    let (machine, edge) = (fabric.attach(100), fabric.attach(1));
    let file = |key: &str, iids: &[u32]| {
        let eids = iids.iter().map(|iid| format!("{{ iid = {iid}, prefix = '172.16.0.0/16' }},"));
        let (listen, eids) = (&machine.rloc, eids.collect::<String>());
        format!("listen = ['{listen}']\n[[site]]\nname = 'campus'\nkey = '{key}'\neids = [{eids}]")
    };
    let mut server = MapServer::start(XTR, &machine, &file("nwktimes", &[100])).unwrap();
    let mut reload = |text: &str, logged: &str| {
        std::fs::write(fabric.lab.dir().join("node100.map-server.toml"), text).unwrap();
        server.process().signal(Signal::SIGHUP).unwrap();
        server.process().wait_for_log(logged, PATIENCE).unwrap();
    };

    let too_early = Connection::open(&edge, &machine.rloc).and_then(|mut tcp| tcp.read());
    assert_eq!(too_early, Err(ErrorKind::ConnectionReset));
    let udp = edge.udp(&edge.rloc, 4342);
    udp.send_to(&register, (&*machine.rloc, 4342)).unwrap();
    let (notify, _) = receive(&udp);
    assert!(
        matches!(Message::parse(&notify), Ok(Message::Notify(_))) && verify(&notify, b"nwktimes")
    );

    let mut tcp = Connection::open(&edge, &machine.rloc).unwrap();
    assert!(matches!(tcp.read(), Ok(Body::Refresh { scope: 0, rejected_only: false, .. })));
    let registrations = vector("reliable-registration-two-instances").unwrap();
    tcp.0.write_all(&registrations).unwrap();
    assert!(
        matches!(tcp.read(), Ok(Body::Ack(_))) && matches!(tcp.read(), Ok(Body::Mapping { .. }))
    );
    assert!(matches!(tcp.read(), Ok(Body::Rejection { reason: Reason::NOT_A_SITE_PREFIX, .. })));

    reload("listen = 7", "the old configuration runs on");
    reload(&file("nwktimes", &[100, 200]), "reloaded;");
    assert!(matches!(tcp.read(), Ok(Body::Refresh { rejected_only: true, .. })));
    tcp.0.write_all(&registrations[registrations.len() / 2..]).unwrap();
    assert!(
        matches!(tcp.read(), Ok(Body::Ack(_))) && matches!(tcp.read(), Ok(Body::Mapping { .. }))
    );

    reload(&file("a-new-key", &[100, 200]), "no longer connected");
    assert_eq!(tcp.read(), Err(ErrorKind::UnexpectedEof));
    udp.send_to(&vector("map-register-after-failover").unwrap(), (&*machine.rloc, 4342)).unwrap();
    let refusal =
        "refused [100] 172.16.100.101/32 from 198.18.0.1: its key is not that of site campus";
    server.process().wait_for_log(refusal, PATIENCE).unwrap();
    let log = server.log();
    assert!(
        log.contains("refused [200] 172.16.200.201/32 from 198.18.0.1: no site's `eids` hold it")
    );
    assert!(!log.contains("nwktimes") && !log.contains("a-new-key"));
}
