//! Who may send tunnel packets.

use std::net::UdpSocket;

use super::narrow_fabric;
use crate::support::config::{routed_site, static_to};
use crate::support::{Family, Rig, Shell, packets, receive};

#[test]
fn only_allowed_peers_on_the_underlay_are_heard_whole_or_in_fragments() {
    for family in Family::BOTH {
        let fabric = narrow_fabric(family);
        let (stranger, office) = (fabric.attach(3), fabric.lab.namespace("office").unwrap());
        let (peer, own, manager) = (fabric.rloc(2), fabric.rloc(1), family.underlay(7, 2));
        let allow = format!("allow = ['{peer}', '{manager}', '172.16.0.0/12']\n");
        let rig = Rig::start(fabric, &(allow + &static_to(2, &peer) + &routed_site("lisp", 1)));
        let (host, machine) = (&rig.site.host, &rig.site.machine);

        // An allowed address, but on an interface that is not in `[underlay]`.
        xtr_lab::veth(office.end("eth0"), machine.end("mgmt0")).unwrap();
        machine.add_address("mgmt0", &family.on_lan(&family.underlay(7, 1))).unwrap();
        office.add_address("eth0", &family.on_lan(&manager)).unwrap();
        office.add_route(&own, &family.underlay(7, 1)).unwrap();

        host.greet_gateways();
        let receiver = host.udp(&host.v4, 9);
        let send = |socket: &UdpSocket, text: &str| {
            let packet = packets::lisp(&packets::udp("10.2.0.20", &host.v4, 9, text));
            socket.send_to(&packet, (own.as_str(), 4341)).unwrap();
        };
        for socket in [stranger.udp(&stranger.rloc, 0), office.udp(&manager, 0)] {
            send(&socket, "no");
            send(&socket, &"no".repeat(736));
        }
        rig.site.edge.wait_for_drops("not-allowed", 4);
        for text in ["ok".to_owned(), "ok".repeat(736)] {
            send(&rig.peer, &text);
            assert_eq!(receive(&receiver).0, text.as_bytes());
        }
        assert_eq!(rig.site.edge.drops("not-allowed"), 4);
        rig.site.edge.assert_accounts_balance();
    }
}
