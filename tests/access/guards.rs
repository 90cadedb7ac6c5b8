//! `guard` and `source-guard`.

use super::*;
use crate::support::receive;

fn advertisement() -> Vec<u8> {
    discovery("fe80::bad", "ff02::1", 134, 64, b"rogue ra\x01\x01rogue!")
}

/// The same packet with extension headers, each given without its first byte, before its payload.
fn behind(packet: &[u8], headers: &[(u8, &[u8])], payload_len: usize) -> Vec<u8> {
    let kinds = headers.iter().map(|(kind, _)| *kind).chain([packet[6]]);
    let chain =
        headers.iter().zip(kinds.skip(1)).flat_map(|((_, rest), next)| [&[next], *rest].concat());
    let payload: Vec<u8> = chain.chain(packet[40..][..payload_len].iter().copied()).collect();
    [&packet[..4], &(payload.len() as u16).to_be_bytes(), &[headers[0].0], &packet[7..40], &payload]
        .concat()
}

#[test]
fn rogue_routers_and_servers_are_dropped_however_they_hide_and_trusted_ones_pass() {
    let fabric = fabric();
    let floor =
        Floor::start(&fabric, 1, [10, 11, 12], Lan::Bridged, "guard = true", "trusted = true");
    let (edge, [rogue, victim, router]) = (&floor.edge, &floor.hosts);
    rogue.assert_reaches(victim);
    let (plain, mut heard) = (advertisement(), victim.tap());
    let (options, first_fragment) = (&[0, 1, 4, 0, 0, 0, 0][..], &[0, 0, 1, 0, 0, 0, 9][..]);
    let len = plain.len() - 40;
    let mut redirect = plain.clone();
    redirect[40] = 137;
    let packets = [
        plain.clone(),
        redirect,
        behind(&plain, &[(0, options)], len),
        behind(&plain, &[(0, options), (60, options), (60, options)], len),
        behind(&plain, &[(44, first_fragment)], len),
        // The chain goes on in the next fragment.
        behind(&plain, &[(44, first_fragment), (60, options)], 0),
        behind(&plain, &[(140, options)], len),
    ];
    let mut frames = Vec::from_iter(packets.iter().map(|packet| to_all_nodes(rogue.mac, packet)));
    frames.push(packets::ip_frame(victim.mac, rogue.mac, &packets[6]));
    frames.push(packets::tagged(0, &frames[0]));
    let snap = [&[0xaa, 0xaa, 3, 0, 0, 0, 0x86, 0xdd], &plain[..]].concat();
    frames.push(packets::ethernet(victim.mac, rogue.mac, snap.len() as u16, &snap));
    frames.iter().for_each(|frame| rogue.tap().send(frame));
    edge.wait_for_drops("rogue-router", frames.len() as u64);

    let offers = |from: &Host| {
        let unicast = [
            packets::udp(&from.v4, &victim.v4, 68, "\u{2}rogue"),
            packets::udp(&from.v6, &victim.v6, 546, "\u{2}rogue"),
        ];
        let broadcast = packets::udp(&from.v4, "255.255.255.255", 68, "\u{2}rogue");
        let frames = unicast.map(|packet| packets::ip_frame(victim.mac, from.mac, &packet));
        frames
            .into_iter()
            .chain([packets::ip_frame(MacAddr::BROADCAST, from.mac, &broadcast)])
            .for_each(|it| from.tap().send(&it));
    };
    offers(rogue);
    edge.wait_for_drops("rogue-dhcp", 3);
    assert_eq!(heard.count("rogue"), 0);
    let trace =
        edge.xtr(&format!("trace {} {} --protocol udp --port 68", rogue.v4, victim.v4)).unwrap();
    assert!(trace.contains("rogue-dhcp") && trace.contains("trusted"), "{trace}");

    router.tap().send(&to_all_nodes(router.mac, &plain));
    offers(router);
    eventually("the trusted port's four", || heard.count("rogue") == 4);
    edge.assert_accounts_balance();
}

#[test]
fn source_guard_allows_only_leased_and_pinned_addresses_and_keeps_the_fast_path() {
    for lan in [Lan::Bridged, Lan::Both] {
        let fabric = fabric();
        let keys = "guard = true\nsource-guard = true";
        let pin =
            "[[host]]\naddress = '10.1.0.11'\nmac = '02:00:00:00:01:0b'\ninterface = 'eth2'\n";
        let a = Floor::start(&fabric, 1, [10, 11], lan, keys, pin);
        let b = Floor::start(&fabric, 2, [20], lan, keys, "trusted = true");
        join(&[(&a.edge, &a.machine), (&b.edge, &b.machine)]);
        let ([client, pinned], server) = (&a.hosts, &b.hosts[0]);
        let _dnsmasq = dnsmasq(server, "--dhcp-range=10.1.0.100,10.1.0.150");
        pinned.assert_ping(&server.v4);
        assert!(client.run(&format!("ping -c 1 -W 1 {}", server.v4)).is_err());
        a.edge.wait_for_drops("source-guard", 1);
        wait_for_line(&a.edge, &["source-guard", &client.mac.to_string(), "eth1"]);

        let trace =
            a.edge.xtr(&format!("trace {} {} --interface eth1", client.v4, server.v4)).unwrap();
        assert!(trace.contains("source-guard") && trace.contains("show leases"), "{trace}");

        drop_ipv4(client);
        let (address, _) = lease(client);
        client.add_address("eth0", &format!("{address}/24")).unwrap();
        client.assert_ping(&server.v4);
        assert_eq!(a.edge.rows("leases")[0]["address"], *address);

        let (sink, tap) = (server.udp(&server.v4, 9), client.tap());
        let send = |source: &str, text: &str| {
            tap.send(&packets::ip_frame(
                server.mac,
                client.mac,
                &packets::udp(source, &server.v4, 9, text),
            ))
        };
        let slow = |edge: &Edge| {
            edge.view("counters")["slow_path"]
                .as_object()
                .unwrap()
                .values()
                .map(|it| it.as_u64().unwrap())
                .sum::<u64>()
        };
        let before = slow(&a.edge) + slow(&b.edge);
        for _ in 0..500 {
            send(&address, "honest");
            assert_eq!(receive(&sink).0, b"honest");
        }
        assert!(slow(&a.edge) + slow(&b.edge) - before < 100, "{lan:?}");

        let (dropped, mut heard) = (a.edge.drops("source-guard"), server.tap());
        [&pinned.v4, "10.1.0.77"].into_iter().for_each(|source| send(source, "forged"));
        tap.send(&packets::arp_request(client.mac, &pinned.v4, &pinned.v4));
        a.edge.wait_for_drops("source-guard", dropped + 3);
        assert_eq!(
            (heard.count("forged"), holder(&a.edge, &pinned.v4)),
            (0, Some(pinned.mac.to_string()))
        );

        let state = a.edge.run_dir().join("state.json");
        eventually("the lease to be saved", || {
            std::fs::read_to_string(&state).is_ok_and(|it| it.contains("expires"))
        });
        restart_forwarder(&a.edge);
        eventually_pings(client, &server.v4);
        assert_eq!(a.edge.xtr("clear leases").unwrap(), "Cleared 1 lease.\n");
        assert!(client.run(&format!("ping -c 1 -W 1 {}", server.v4)).is_err());
    }
}

#[test]
fn a_lease_follows_its_host_to_another_node() {
    let fabric = fabric();
    let keys = "guard = true\nsource-guard = true";
    let a = Floor::start(&fabric, 1, [10, 11], Lan::Both, keys, "trusted = true");
    let b = Floor::start(&fabric, 2, [20], Lan::Both, keys, "");
    join(&[(&a.edge, &a.machine), (&b.edge, &b.machine)]);
    let (before, server, after) = (&a.hosts[0], &a.hosts[1], &b.hosts[0]);
    let _dnsmasq = dnsmasq(server, "--dhcp-range=10.1.0.100,10.1.0.150");
    [before, after].into_iter().for_each(drop_ipv4);
    let (address, _) = lease(before);
    before.sh("ip link set dev eth0 down");
    after.sh(&format!(
        "ip link set dev eth0 address {}\nip address add {address}/24 dev eth0",
        before.mac
    ));
    eventually_pings(after, &server.v4);
    assert_eq!(b.edge.rows("leases")[0]["address"], *address);
}

#[test]
fn doctor_advises_the_guard_where_it_is_off() {
    let fabric = fabric();
    for (node, keys, level) in
        [(1, "", "note"), (2, "source-guard = true", "warning"), (3, "guard = true", "ok")]
    {
        let floor = Floor::start(&fabric, node, [10 * node], Lan::Bridged, keys, "");
        let report = floor.edge.command("doctor --json").output().unwrap().stdout;
        let findings: Vec<serde_json::Value> = serde_json::from_slice(&report).unwrap();
        assert_eq!(findings.iter().find(|it| it["check"] == "guards").unwrap()["level"], level);
    }
}
