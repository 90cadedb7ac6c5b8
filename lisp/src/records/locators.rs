//! Locators and mappings, to and from their wire form.

use ahash::AHashSet;
use xtr_model::{Hop, Locator, MacAddr, Mapping, NegativeAction, Rloc, is_unicast};
use xtr_wire::control::{Action, Address, LocatorRecord, MacAfi, PathHop, Record, Replica};

use super::decode_eid;

/// The most members of a replication list.
pub const MAX_REPLICAS: usize = 512;

/// RFC 8378 §5.1.2.
const RECEIVER_LEVEL: u8 = 128;

/// One of the sender's own RLOCs, with the default priority and weight.
/// An odd number, which no other program is likely to give a binding.
const ROUTER_WEIGHT: u8 = 82;

pub fn rloc_locator(rloc: Rloc) -> LocatorRecord {
    encode_locator(&Locator::new(rloc))
}

/// A locator or a path, marked as the sender's own and as reachable.
pub fn encode_locator(locator: &Locator) -> LocatorRecord {
    LocatorRecord {
        address: encode_way(locator),
        priority: locator.priority,
        weight: locator.weight,
        multicast_priority: Locator::UNUSABLE,
        local: true,
        reachable: true,
        ..LocatorRecord::default()
    }
}

fn encode_way(locator: &Locator) -> Address {
    let hop = |&Hop { address, lookup, probe, strict }| PathHop {
        lookup,
        probe,
        strict,
        address: Address::Ip(address),
    };
    match locator.path.is_empty() {
        true => Address::Ip(locator.address),
        false => Address::Path(locator.path.iter().map(hop).collect()),
    }
}

/// `None` unless it is an RLOC, or a path of RLOCs without a loop.
fn decode_way(address: &Address) -> Option<Locator> {
    let Some(hops) = address.path() else { return address.ip().map(Locator::new) };
    let hop = |&PathHop { lookup, probe, strict, ref address }| {
        Some(Hop { address: address.ip()?, lookup, probe, strict })
    };
    if hops.len() > Locator::MAX_HOPS {
        return None;
    }
    Locator::via(hops.iter().map(hop).collect::<Option<_>>()?).filter(|path| !path.has_loop())
}

/// The locator of an IP-to-MAC binding (draft-ietf-lisp-eid-mobility §5.3.2).
pub fn binding_locator(mac: MacAddr, mac_afi: MacAfi) -> LocatorRecord {
    LocatorRecord {
        address: Address::List(vec![Address::Mac(mac_afi, mac)]),
        priority: Locator::UNUSABLE,
        multicast_priority: Locator::UNUSABLE,
        local: true,
        ..LocatorRecord::default()
    }
}

/// The same for an IPv6 router's address. No standard gives a place for that flag, and a binding has
/// no use for its weight.
pub fn router_locator(mac: MacAddr, mac_afi: MacAfi) -> LocatorRecord {
    LocatorRecord { weight: ROUTER_WEIGHT, ..binding_locator(mac, mac_afi) }
}

pub fn names_router(record: &Record) -> bool {
    record.locators.iter().any(|it| it.address.mac().is_some() && it.weight == ROUTER_WEIGHT)
}

/// The locator of a replication list (RFC 8378 §5.1.2). Its members may be paths.
pub fn member_locator(members: &[Locator]) -> LocatorRecord {
    let replica = |member| Replica { level: RECEIVER_LEVEL, address: encode_way(member) };
    LocatorRecord {
        address: Address::Replication(members.iter().map(replica).collect()),
        priority: 1,
        weight: 100,
        multicast_priority: 1,
        multicast_weight: 100,
        reachable: true,
        ..LocatorRecord::default()
    }
}

/// Every RLOC and usable path among these locators and their replication lists, sorted, each
/// once, and with the default priority and weight.
pub fn members_in<'a>(locators: impl IntoIterator<Item = &'a LocatorRecord>) -> Vec<Locator> {
    let mut members = Vec::new();
    for locator in locators {
        match locator.address.replicas() {
            Some(list) => members.extend(list.iter().filter_map(|one| decode_way(&one.address))),
            None => members.extend(decode_way(&locator.address)),
        }
    }
    members.sort_unstable();
    members.dedup();
    members
}

/// Where the ways of [`members_in`] end, sorted, each once.
pub fn rlocs_in<'a>(locators: impl IntoIterator<Item = &'a LocatorRecord>) -> Vec<Rloc> {
    let mut rlocs: Vec<_> = members_in(locators).iter().map(|member| member.address).collect();
    rlocs.dedup();
    rlocs
}

/// Every path among these locators and their replication lists, be it usable or not.
pub fn paths_in(locators: &[LocatorRecord]) -> Vec<&[PathHop]> {
    fn gather<'a>(address: &'a Address, paths: &mut Vec<&'a [PathHop]>) {
        paths.extend(address.path());
        address.replicas().into_iter().flatten().for_each(|one| gather(&one.address, paths));
    }
    let mut paths = Vec::new();
    locators.iter().for_each(|locator| gather(&locator.address, &mut paths));
    paths
}

/// Whether a path names an RLOC twice (draft-ietf-lisp-te §5.4).
pub fn has_loop(path: &[PathHop]) -> bool {
    let mut visited = AHashSet::new();
    path.iter().any(|hop| !visited.insert(&hop.address))
}

/// What a record tells a forwarder. Locators that cannot be tunnelled to, such as a path with a
/// loop, are left out, so a positive mapping may have none.
pub fn decode_mapping(record: &Record) -> Option<Mapping> {
    let eid = decode_eid(&record.eid)?;
    if record.locators.is_empty() {
        return Some(Mapping::negative(eid, decode_action(record.action)));
    }
    if eid.is_replication_list() {
        let mut members = members_in(&record.locators);
        members.retain(|member| member.hops().all(|hop| !hop.address.is_unspecified()));
        members.truncate(MAX_REPLICAS);
        return Some(Mapping::positive(eid, members));
    }
    let unicast = |locator: &LocatorRecord| {
        let way = decode_way(&locator.address)
            .filter(|way| way.hops().all(|hop| is_unicast(hop.address)))?;
        Some(Locator { priority: locator.priority, weight: locator.weight, ..way })
    };
    // A cache keeps these, and `collect` would make room for four.
    let mut locators = Vec::with_capacity(record.locators.len());
    locators.extend(record.locators.iter().filter(|locator| locator.reachable).filter_map(unicast));
    if locators.iter().all(|locator| locator.priority == Locator::UNUSABLE) {
        locators = record.locators.iter().filter_map(unicast).collect();
    }
    let mac = record.locators.iter().find_map(|locator| locator.address.mac());
    Some(Mapping {
        mac: mac.filter(|mac| mac.is_station()),
        version: (record.version != 0).then_some(record.version),
        ..Mapping::positive(eid, locators)
    })
}

fn decode_action(action: Action) -> NegativeAction {
    match action {
        Action::NONE => NegativeAction::NoAction,
        Action::NATIVE_FORWARD => NegativeAction::NativeForward,
        Action::DROP => NegativeAction::Drop,
        Action::POLICY_DENIED => NegativeAction::PolicyDenied,
        Action::AUTH_FAILURE => NegativeAction::AuthFailure,
        // Also the private codes, whose known use is "not registered yet".
        _ => NegativeAction::SendMapRequest,
    }
}
