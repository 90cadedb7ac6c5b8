//! Several servers, their keys, and what the views say when one does not take us.

use super::*;

const TWO: &str = "[[mapping.server]]\naddress = '198.18.0.101'\nkey = 'lab-key'";

fn host() -> Eid {
    routed("10.1.0.7")
}

fn verdict(fabric: &Fabric) -> (String, String) {
    let row = fabric.server_row(A, "server", SERVER);
    (row.state, row.advice.unwrap_or_default())
}

#[test]
fn every_algorithm_works_with_a_key_id_and_the_configured_identity() {
    for (auth, algorithm, length) in [
        ("hmac-sha-1", 1, 20),
        ("hmac-sha-1-96", 1, 12),
        ("hmac-sha-256", 2, 32),
        ("hmac-sha-256-128", 2, 16),
        ("hmac-sha-256-128-hkdf", 3, 16),
    ] {
        let keys = format!("auth = '{auth}'\nkey-id = 7");
        let file =
            file_with(&[(IN_SERVER, &keys), (IN_MAPPING, "xtr-id = '0xab-cd'\nsite-id = 9")]);
        let mut fabric = Fabric::with_file(&file);
        let server = SERVER_FILE.replace(IN_SERVER, "keys = [{ id = 7, key = 'lab-key' }]");
        fabric.server = new_server(&server, fabric.now);
        fabric.up(A, host());
        assert_eq!(fabric.state(A, host()), Some(RegistrationState::Registered), "{auth}");
        let sent = fabric.registers()[0].1;
        assert_eq!(sent.authentication, Authentication { key_id: 7, algorithm, length });
        assert_eq!(sent.identity, Some(XtrIdentity { xtr_id: 0xabcd, site_id: 9 }));
    }
}

#[test]
fn lookups_fail_over_and_return_to_the_first_resolver() {
    let file = file_with(&[(IN_SERVER, TWO)]).replace(r#"resolvers = ["198.18.0.100"]"#, "");
    let mut fabric = Fabric::with_file(&file).without_server();
    let hosts: Vec<_> = (1..=20).map(|number| routed(&format!("10.1.0.{number}"))).collect();
    hosts.iter().for_each(|&host| fabric.up(B, host));
    fabric.keep_missing(A, hosts[0], 1);
    let answerer = |fabric: &mut Fabric, host| {
        fabric.run(seconds(2));
        fabric.miss(A, host);
        assert_eq!(fabric.next_hops(A, host), [rloc(B)]);
        let is_answer =
            |it: &&Packet| it.to.ip() == rloc(A) && matches!(it.message, Message::Reply(_));
        fabric.wire.iter().rfind(is_answer).unwrap().from
    };
    assert!(hosts[1..10].iter().all(|&host| answerer(&mut fabric, host) == SECOND_SERVER));
    assert_eq!(fabric.server_row(A, "resolver", SERVER).state, "silent");
    fabric.loses = |_| false;
    fabric.run(seconds(60));
    answerer(&mut fabric, hosts[10]);
    fabric.wire.clear();
    assert!(hosts[11..].iter().all(|&host| answerer(&mut fabric, host) == SERVER));
    assert!(fabric.requests().iter().all(|(packet, _)| packet.to.ip() == SERVER));
}

#[test]
fn a_server_that_is_back_gets_everything_without_waiting_for_the_back_off() {
    let mut fabric = Fabric::new().without_server();
    fabric.up(A, host());
    fabric.run(seconds(70));
    fabric.loses = |_| false;
    fabric.up(A, routed("10.1.0.8"));
    assert_eq!(fabric.state(A, host()), Some(RegistrationState::Registered));
}

#[test]
fn the_view_says_what_to_check() {
    let mut fabric = Fabric::new();
    assert_eq!(verdict(&fabric), ("unknown".into(), String::new()));
    fabric.up(A, host());
    assert_eq!(verdict(&fabric), ("up".into(), String::new()));
    let mut expect = |state: &str, words: &str, step: &dyn Fn(&mut Fabric)| {
        step(&mut fabric);
        fabric.run(seconds(65));
        let (found, advice) = verdict(&fabric);
        assert!(found == state && advice.contains(words), "{found}: {advice}");
    };
    let refused = routed("172.16.0.7");
    expect("rejecting", "but not [100] 172.16.0.7/32", &|fabric| fabric.up(A, refused));
    expect("up", "", &|fabric| fabric.down(A, refused));
    expect("unreachable", "route", &|fabric| fabric.nodes[A].has_route = false);
    expect("silent", "hmac-sha-1", &|fabric| {
        fabric.nodes[A].has_route = true;
        fabric.reload_file(A, &NODE_FILE.replace("lab-key", "other-key"));
    });
    // As lispers.net answers a wrong key.
    expect("rejecting", "check `key`", &|fabric| {
        let sent = fabric.registers().pop().unwrap().1.clone();
        fabric.inject(SERVER, rloc(A), &signed_notify(sent.nonce, sent.records, KEY));
    });
    expect("up", "", &|fabric| fabric.reload(A, &[]));
}

#[test]
fn replayed_notifies_neither_confirm_nor_move_a_host() {
    let mut fabric = Fabric::new();
    [A, B, A].into_iter().for_each(|node| fabric.up(node, host()));
    let to_a = |it: &&Packet| it.to.ip() == rloc(A) && matches!(it.message, Message::Notify(_));
    let recorded: Vec<_> = fabric.wire.iter().filter(to_a).map(|it| it.bytes.clone()).collect();
    assert_eq!(recorded.len(), 3);
    let mut fabric = fabric.without_server();
    fabric.run(seconds(3600));
    recorded.iter().for_each(|bytes| fabric.inject(SERVER, rloc(A), bytes));
    assert_eq!(fabric.state(A, host()), Some(RegistrationState::Registering));
    assert_eq!(fabric.counter(A, "ignored-replay"), 1);
}

#[test]
fn lisp_sec_protects_proxy_and_etr_replies_and_lets_no_other_in() {
    let keys = "lisp-sec = true\nresolver.key = 'resolver-key'";
    for proxy in ["proxy-reply = true", "proxy-reply = false"] {
        let mut fabric = Fabric::with_file(&file_with(&[(IN_MAPPING, keys), (IN_SERVER, proxy)]));
        fabric.up(B, host());
        fabric.miss(A, host());
        assert_eq!(fabric.next_hops(A, host()), [rloc(B)]);

        fabric.loses = |packet| packet.to.ip() == rloc(C);
        fabric.miss(C, host());
        let genuine = fabric.wire.last().unwrap().bytes.clone();
        let at = genuine.windows(4).position(|four| four == [198, 18, 0, 2]).unwrap();
        let mut altered = genuine.clone();
        altered[at + 3] = 4;
        fabric.inject(SERVER, rloc(C), &altered);
        fabric.answer(vec![record(host(), 10, &[rloc(D)])]);
        assert_eq!((fabric.lookup(C, host()), fabric.counter(C, "ignored-lisp-sec")), (None, 2));
        assert_eq!(fabric.server_row(C, "resolver", SERVER).state, "rejecting");
        fabric.inject(SERVER, rloc(C), &genuine);
        assert_eq!(fabric.next_hops(C, host()), [rloc(B)]);
    }
}

#[test]
fn thirty_two_thousand_hosts_register_and_stay_registered() {
    for transport in ["udp", "tcp"] {
        let mut fabric = Fabric::with(IN_SERVER, &format!("transport = '{transport}'"));
        let hosts =
            (0..32_000u32).map(|n| Eid::host(Iid(100), IpAddr::V4((0x0a01_0000 + n).into())));
        fabric.nodes[A].local.extend(hosts.clone().map(|host| (host, None)));
        fabric.connect(A);
        fabric.run(seconds(200));
        let row = fabric.server_row(A, "server", SERVER);
        assert_eq!((row.confirmed, row.unconfirmed, &*row.transport), (32_000, 0, transport));
        assert!(hosts.step_by(997).all(|host| fabric.registered_at(host) == [rloc(A)]));
    }
}

#[test]
fn one_server_may_be_listed_by_two_addresses() {
    let mut fabric = Fabric::with(IN_SERVER, &TWO.replace("198.18.0.101", "2001:db8:ff::100"));
    fabric.nodes[A].rlocs.push(ip("2001:db8:ff::1"));
    fabric.connect(A);
    fabric.up(A, host());
    fabric.run(seconds(400));
    assert_eq!(fabric.counter(A, "map-registers-sent"), 2 * 7);
    assert_eq!(
        fabric.nodes[A].agent.database_row(fabric.now, host()).unwrap().confirmed_by.len(),
        2
    );
}
