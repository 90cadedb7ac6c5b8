//! IGMP and MLD snooping, with a Linux bridge as the querier.

use std::net::{IpAddr, UdpSocket};

use super::*;
use crate::support::receive;

fn member(host: &Host, group: IpAddr) -> UdpSocket {
    let socket = host.udp(&group.to_string(), 5000);
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &host.v4.parse().unwrap()),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
    }
    .unwrap();
    socket
}

#[test]
fn with_a_querier_a_group_reaches_only_its_members_and_routers() {
    let fabric = fabric();
    let (a, b) = (
        Floor::plain(&fabric, 1, [10, 11], Lan::Bridged),
        Floor::plain(&fabric, 2, [20, 21], Lan::Bridged),
    );
    join(&[(&a.edge, &a.machine), (&b.edge, &b.machine)]);
    let ([source, router], [listener, bystander]) = (&a.hosts, &b.hosts);
    let groups = [
        (Family::V4, "239.1.2.3", [1, 0, 0x5e, 1, 2, 3]),
        (Family::V6, "ff05::123", [0x33, 0x33, 0, 0, 1, 0x23]),
    ];
    let sockets = groups.map(|(_, group, _)| member(listener, group.parse().unwrap()));
    let mut taps = [bystander, router, listener].map(|host| host.tap());
    let mut gets = |text: &str| {
        for (family, group, mac) in groups {
            source.tap().send(&packets::ip_frame(
                MacAddr(mac),
                source.mac,
                &packets::udp(source.address(family), group, 5000, text),
            ));
        }
        // A broadcast comes after them, to all.
        source.tap().send(&packets::note(MacAddr::BROADCAST, source.mac, "the end"));
        taps.each_mut().map(|tap| (tap.next("the end"), tap.count(text)).1)
    };
    assert_eq!(gets("no querier"), [2, 2, 2]);

    router.sh("ip link add br0 type bridge mcast_querier 1 mcast_query_response_interval 100 mcast_startup_query_interval 100 mcast_query_interval 200
         ip link set dev eth0 master br0
         ip link set dev br0 up");
    let is_snooped = |edge: &Edge, group: &str| {
        edge.rows("multicast").iter().any(|row| row["group"] == group && row["state"] == "snooped")
    };
    eventually("snooping to begin", || {
        groups.iter().all(|(_, group, _)| is_snooped(&b.edge, group))
            && ["224.0.0.2", "ff02::2"].iter().all(|it| is_snooped(&a.edge, it))
    });
    assert_eq!(gets("for members"), [0, 2, 2]);
    sockets
        .iter()
        .for_each(|socket| assert_eq!([receive(socket).0, receive(socket).0][1], b"for members"));
    bystander.assert_reaches(source);

    drop(sockets);
    eventually("the groups to be left", || {
        !groups.iter().any(|(_, group, _)| is_snooped(&b.edge, group))
    });
    assert_eq!(gets("after leaving"), [0, 2, 0]);
}
