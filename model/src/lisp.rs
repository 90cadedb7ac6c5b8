//! What the agent and the Map-Server share: conversions between the model and LISP messages, and
//! the tables and sockets that both are made of.

mod prefix_index;
mod rate;
mod timed;
mod udp;

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use xtr_wire::control::{
    Action, Address, LocatorRecord, MacAfi, MapRequest, Prefix, Record, Replica,
};

pub use prefix_index::PrefixIndex;
pub use rate::TokenBucket;
pub use timed::Timed;
pub use udp::{MAX_DATAGRAM, bind_control_port};

use crate::{Eid, EidAddress, Iid, Locator, MacAddr, Mapping, NegativeAction, Rloc};

/// The most members of a replication list.
pub const MAX_REPLICAS: usize = 512;

const MAC_BITS: u8 = 48;
/// Open Overlay Router refuses an instance ID with any other mask length.
const IID_MASK_LEN: u8 = 32;
/// RFC 8378 §5.1.2.
const RECEIVER_LEVEL: u8 = 128;

pub fn is_replication_list(eid: Eid) -> bool {
    eid == Eid::broadcast(eid.iid)
}

/// Whether this names one station, and so can move.
pub fn is_host(eid: Eid) -> bool {
    match eid.address {
        EidAddress::Ip(prefix) => prefix.prefix_len() == prefix.max_prefix_len(),
        EidAddress::Mac(mac) => !mac.is_group(),
        EidAddress::Flow(_) => false,
    }
}

/// The lowest address of a prefix, or the MAC itself.
pub fn first_host(eid: Eid) -> Eid {
    match eid.address {
        EidAddress::Ip(prefix) => Eid::host(eid.iid, prefix.network()),
        EidAddress::Mac(_) | EidAddress::Flow(_) => eid,
    }
}

pub fn encode_eid(eid: Eid, mac_afi: MacAfi) -> Prefix {
    let Iid(iid) = eid.iid;
    let (plain, length) = match eid.address {
        EidAddress::Ip(prefix) => (Address::Ip(prefix.network()), prefix.prefix_len()),
        EidAddress::Mac(mac) => (Address::Mac(mac_afi, mac), MAC_BITS),
        EidAddress::Flow(flow) => {
            (Address::Ip(flow.destination.network()), flow.destination.prefix_len())
        }
    };
    let address = if is_replication_list(eid) {
        let (source, group) = (Box::new(Address::Mac(mac_afi, MacAddr::ZERO)), Box::new(plain));
        Address::Multicast { iid, source_len: 0, group_len: MAC_BITS, source, group }
    } else if iid == 0 {
        plain
    } else {
        Address::Instance { iid, mask_len: IID_MASK_LEN, address: Box::new(plain) }
    };
    Prefix { address, length }
}

/// `None` for a kind of EID that xtr does not have, or an impossible length.
pub fn decode_eid(prefix: &Prefix) -> Option<Eid> {
    let host = decode_host(&prefix.address)?;
    match host.address {
        EidAddress::Ip(address) => {
            Some(Eid::prefix(host.iid, IpNet::new(address.addr(), prefix.length).ok()?))
        }
        EidAddress::Mac(_) | EidAddress::Flow(_) => {
            (prefix.length == MAC_BITS || is_replication_list(host)).then_some(host)
        }
    }
}

/// An address that comes without a length, such as a request's source EID.
pub fn decode_host(address: &Address) -> Option<Eid> {
    let (iid, plain) = match address {
        Address::Instance { iid, address, .. } => (Iid(*iid), &**address),
        Address::Multicast { iid, source_len: 0, group, .. } => {
            return (group.mac()? == MacAddr::BROADCAST).then_some(Eid::broadcast(Iid(*iid)));
        }
        plain => (Iid(0), plain),
    };
    plain.ip().map(|ip| Eid::host(iid, ip)).or_else(|| Some(Eid::mac(iid, plain.mac()?)))
}

/// The family that a peer used for a MAC, so that it can be answered in kind.
pub fn mac_afi_of(address: &Address) -> MacAfi {
    match address {
        Address::Mac(afi, _) => *afi,
        Address::Instance { address, .. } | Address::Multicast { group: address, .. } => {
            mac_afi_of(address)
        }
        _ => MacAfi::default(),
    }
}

/// One of the sender's own RLOCs.
pub fn rloc_locator(rloc: Rloc) -> LocatorRecord {
    let Locator { priority, weight, .. } = Locator::new(rloc);
    LocatorRecord {
        address: Address::Ip(rloc),
        priority,
        weight,
        multicast_priority: Locator::UNUSABLE,
        local: true,
        reachable: true,
        ..LocatorRecord::default()
    }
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

/// The locator of a replication list (RFC 8378 §5.1.2).
pub fn replication_locator(members: impl IntoIterator<Item = Rloc>) -> LocatorRecord {
    let replica = |member| Replica { level: RECEIVER_LEVEL, address: Address::Ip(member) };
    LocatorRecord {
        address: Address::Replication(members.into_iter().map(replica).collect()),
        priority: 1,
        weight: 100,
        multicast_priority: 1,
        multicast_weight: 100,
        reachable: true,
        ..LocatorRecord::default()
    }
}

/// Every IP address among these locators and their replication lists, sorted, each once.
pub fn rlocs_in<'a>(locators: impl IntoIterator<Item = &'a LocatorRecord>) -> Vec<Rloc> {
    let mut rlocs = Vec::new();
    for locator in locators {
        match locator.address.replicas() {
            Some(replicas) => rlocs.extend(replicas.iter().filter_map(|entry| entry.address.ip())),
            None => rlocs.extend(locator.address.ip()),
        }
    }
    rlocs.sort_unstable();
    rlocs.dedup();
    rlocs
}

/// What a record tells a forwarder. Locators that cannot be tunnelled to, explicit paths among
/// them, are left out, so a positive mapping may have none.
pub fn decode_mapping(record: &Record) -> Option<Mapping> {
    let eid = decode_eid(&record.eid)?;
    if record.locators.is_empty() {
        return Some(Mapping::negative(eid, decode_action(record.action)));
    }
    if is_replication_list(eid) {
        let members = rlocs_in(&record.locators).into_iter().filter(|rloc| !rloc.is_unspecified());
        return Some(Mapping::positive(
            eid,
            members.take(MAX_REPLICAS).map(Locator::new).collect(),
        ));
    }
    let unicast = |locator: &LocatorRecord| {
        let address = locator.address.ip().filter(|&address| is_unicast(address))?;
        Some(Locator {
            priority: locator.priority,
            weight: locator.weight,
            ..Locator::new(address)
        })
    };
    let mut locators: Vec<_> =
        record.locators.iter().filter(|locator| locator.reachable).filter_map(unicast).collect();
    if locators.iter().all(|locator| locator.priority == Locator::UNUSABLE) {
        locators = record.locators.iter().filter_map(unicast).collect();
    }
    let mac = record.locators.iter().find_map(|locator| locator.address.mac());
    Some(Mapping { mac: mac.filter(|mac| mac.is_station()), ..Mapping::positive(eid, locators) })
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

fn is_unicast(address: IpAddr) -> bool {
    let broadcast = matches!(address, IpAddr::V4(address) if address.is_broadcast());
    !(broadcast || address.is_unspecified() || address.is_multicast())
}

/// The first of `own` addresses that can send to `peer`.
pub fn source_for(own: &[IpAddr], peer: IpAddr) -> Option<IpAddr> {
    own.iter().copied().find(|address| address.is_ipv4() == peer.is_ipv4())
}

/// From which of our addresses, and to which ITR-RLOC, a request is answered. The path that it
/// came by is preferred.
pub fn reply_route(
    request: &MapRequest,
    arrived: &Route,
    own: &[IpAddr],
    port: u16,
) -> Option<Route> {
    let (_, local, peer) = (request.itr_rlocs.iter())
        .filter_map(|rloc| rloc.ip().filter(|&rloc| is_unicast(rloc)))
        .filter_map(|rloc| {
            let same_family = source_for(&[arrived.local], rloc);
            let preference = (rloc != arrived.peer.ip(), same_family.is_none());
            Some((preference, same_family.or_else(|| source_for(own, rloc))?, rloc))
        })
        .min_by_key(|&(preference, ..)| preference)?;
    Some(Route { local, peer: SocketAddr::new(peer, port) })
}

/// The two ends of a control message. Ours is always on the control port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub local: IpAddr,
    pub peer: SocketAddr,
}

/// A Solicit-Map-Request that tells its receiver to look `changed` up again.
pub fn solicitation(changed: Eid, from: IpAddr, nonce: u64, mac_afi: MacAfi) -> MapRequest {
    let eid = encode_eid(changed, mac_afi);
    MapRequest {
        solicit: true,
        nonce,
        source_eid: eid.address.clone(),
        itr_rlocs: vec![Address::Ip(from)],
        eids: vec![eid],
        ..MapRequest::default()
    }
}
