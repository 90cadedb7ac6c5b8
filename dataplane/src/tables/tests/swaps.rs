//! Two nested prefixes take turns under a reader. One is always there, so the default route around
//! them must never be the answer.

use super::*;

const NESTED: u8 = 1;
const DEFAULT: u8 = 2;

/// An address and the lengths of its two prefixes. Between them they put the two in one node, in
/// different nodes, in and below a shortcut, and in the trie and the exact table.
const PAIRS: [(&str, [u8; 2]); 8] = [
    ("20.1.1.1", [10, 11]),
    ("20.1.1.1", [9, 18]),
    ("20.1.1.1", [16, 28]),
    ("20.1.1.1", [23, 30]),
    ("20.1.1.1", [24, 32]),
    ("2001:db8:1:1::1", [32, 44]),
    ("2001:db8:1:1::1", [48, 96]),
    ("2001:db8:1:1::1", [64, 128]),
];

/// Sets or removes a prefix.
type Change = fn(&mut TableWriter, IpNet, Option<u8>);

fn table(tables: &Tables) -> TableId {
    tables.view(&Reader::new().pin()).topology.table_of_iid(Iid(1)).unwrap()
}

fn map(writer: &mut TableWriter, prefix: IpNet, number: Option<u8>) {
    let eid = Eid::prefix(Iid(1), prefix);
    match number {
        Some(number) => install(writer, eid, number),
        None => writer.remove(eid, Resolved).unwrap(),
    }
}

fn route_outside(writer: &mut TableWriter, prefix: IpNet, number: Option<u8>) {
    let routers = number.map(|number| [peer(number)]);
    let routers = routers.as_ref().map(|routers| &routers[..]);
    writer.set_outside(OwnerId::KERNEL, (table(writer.tables()), prefix), routers).unwrap();
}

/// The first of the two prefixes is in the tables. Neighbours give the trie a node at each level.
fn scene(change: Change, address: IpAddr, lengths: [u8; 2]) -> (TableWriter, [IpNet; 2]) {
    let (mut writer, around) = (writer(), |len| IpNet::new_assert(address, len).trunc());
    change(&mut writer, around(0), Some(DEFAULT));
    for len in (4..IpNet::from(address).prefix_len()).step_by(4) {
        let neighbor = around(len - 1).subnets(len).unwrap().find(|it| !it.contains(&address));
        change(&mut writer, neighbor.unwrap(), Some(NESTED));
    }
    change(&mut writer, around(lengths[0]), Some(NESTED));
    reachable(&mut writer);
    (writer, lengths.map(around))
}

fn swap(writer: &mut TableWriter, change: Change, [old, new]: [IpNet; 2]) {
    change(writer, new, Some(NESTED));
    change(writer, old, None);
    writer.commit();
}

fn peer_of(view: &View<'_>, route: Route) -> Option<IpAddr> {
    Some(view.next_hops(route)?.pick(0)?.peer())
}

/// As the fast path looks it up, with `meanwhile` between its two steps.
fn batched(view: &View<'_>, address: IpAddr, meanwhile: impl FnOnce()) -> Route {
    let (table, mut walks) = (table(view.tables), Walks::default());
    let mut route = view.entry(table, address).route;
    view.start_walk(&mut walks, (0, route == Route::NONE), table, address);
    meanwhile();
    view.resolve(&mut walks, address.is_ipv6(), |_, found| route = found);
    if view.is_current() { route } else { Route::NONE }
}

fn swap_under_a_reader(change: Change, check: fn(&View<'_>, IpAddr)) {
    for (address, lengths) in PAIRS {
        let address = address.parse().unwrap();
        let (mut writer, [short, long]) = scene(change, address, lengths);
        let (tables, mut reader) = (writer.tables().clone(), Reader::new());
        std::thread::scope(|scope| {
            let swapping = scope.spawn(|| {
                for _ in 0..10_000 {
                    swap(&mut writer, change, [short, long]);
                    swap(&mut writer, change, [long, short]);
                }
            });
            while !swapping.is_finished() {
                check(&tables.view(&reader.pin()), address);
            }
        });
    }
}

#[test]
fn a_single_lookup_finds_one_of_them() {
    swap_under_a_reader(map, |view, address| {
        let route = view.longest_match(table(view.tables), address).route;
        assert_eq!(peer_of(view, route), Some(peer(NESTED)));
    });
}

#[test]
fn a_batched_lookup_finds_one_of_them_or_leaves_the_packet() {
    swap_under_a_reader(map, |view, address| match batched(view, address, || ()) {
        Route::NONE => assert!(!view.is_current()),
        route => assert_eq!(peer_of(view, route), Some(peer(NESTED))),
    });
}

#[test]
fn a_lookup_of_outside_routers_finds_one_of_them() {
    swap_under_a_reader(route_outside, |view, address| {
        assert_eq!(view.outside(table(view.tables), address), Some((&[peer(NESTED)][..], false)));
    });
}

#[test]
fn a_host_route_that_replaces_its_prefix_in_the_middle_of_a_batch_is_not_missed() {
    let address = IpAddr::from([20, 1, 1, 1]);
    let ((mut writer, prefixes), mut reader) = (scene(map, address, [24, 32]), Reader::new());
    let (tables, guard) = (writer.tables().clone(), reader.pin());
    let (view, table) = (tables.view(&guard), table(&tables));
    assert_eq!(batched(&view, address, || swap(&mut writer, map, prefixes)), Route::NONE);
    assert_eq!(view.or_prefix(Route::NONE, table, address), None);
    assert_eq!(peer_of(&view, view.longest_match(table, address).route), Some(peer(NESTED)));
}

#[test]
fn nor_is_it_by_a_view_whose_exact_table_has_been_replaced() {
    let address = IpAddr::from([20, 1, 1, 1]);
    let ((mut writer, prefixes), mut reader) = (scene(map, address, [24, 32]), Reader::new());
    let (tables, guard) = (writer.tables().clone(), reader.pin());
    let view = tables.view(&guard);
    for host in (0x1e00_0000..).take_while(|_| !tables.view(&guard).is_large()) {
        install(&mut writer, Eid::host(Iid(1), Ipv4Addr::from(host).into()), NESTED);
    }
    swap(&mut writer, map, prefixes);
    let route = view.longest_match(table(&tables), address).route;
    assert_eq!(peer_of(&view, route), Some(peer(NESTED)));
}
