//! EIDs, to and from their wire form.

use ipnet::IpNet;
use xtr_model::{Eid, EidAddress, Flow, Iid, MacAddr};
use xtr_wire::control::{Address, MacAfi, Prefix};

const MAC_BITS: u8 = 48;
/// Open Overlay Router refuses an instance ID with any other mask length.
const IID_MASK_LEN: u8 = 32;

pub fn encode_eid(eid: Eid, mac_afi: MacAfi) -> Prefix {
    let Iid(iid) = eid.iid;
    let in_instance = |plain| match iid {
        0 => plain,
        _ => Address::Instance { iid, mask_len: IID_MASK_LEN, address: Box::new(plain) },
    };
    let mac = |mac| Box::new(Address::Mac(mac_afi, mac));
    let half = |prefix: IpNet| (Box::new(Address::Ip(prefix.network())), prefix.prefix_len());
    let (address, length) = match eid.address {
        EidAddress::Ip(prefix) => (in_instance(Address::Ip(prefix.network())), prefix.prefix_len()),
        EidAddress::Mac(MacAddr::BROADCAST) => {
            let (source, group) = (mac(MacAddr::ZERO), mac(MacAddr::BROADCAST));
            (
                Address::Multicast { iid, source_len: 0, group_len: MAC_BITS, source, group },
                MAC_BITS,
            )
        }
        EidAddress::Mac(station) => (in_instance(Address::Mac(mac_afi, station)), MAC_BITS),
        EidAddress::Flow(flow) if flow.is_multicast() => {
            let ((source, source_len), (group, group_len)) =
                (half(flow.source), half(flow.destination));
            (Address::Multicast { iid, source_len, group_len, source, group }, group_len)
        }
        EidAddress::Flow(flow) => {
            let ((source, source_len), (destination, destination_len)) =
                (half(flow.source), half(flow.destination));
            let pair = Address::SourceDest { source_len, destination_len, source, destination };
            (in_instance(pair), destination_len)
        }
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
        EidAddress::Mac(_) => {
            (prefix.length == MAC_BITS || host.is_replication_list()).then_some(host)
        }
        // It has lengths of its own.
        EidAddress::Flow(_) => Some(host),
    }
}

/// An address that comes without a length, such as a request's source EID.
pub fn decode_host(address: &Address) -> Option<Eid> {
    let (iid, plain) = split_instance(address, Iid(0));
    match plain {
        Address::Multicast { iid, source_len: 0, group, .. }
            if group.mac() == Some(MacAddr::BROADCAST) =>
        {
            Some(Eid::broadcast(Iid(*iid)))
        }
        Address::Multicast { iid, source_len, group_len, source, group } => {
            decode_flow(Iid(*iid), (source, *source_len), (group, *group_len))
                .filter(|&eid| eid.is_group())
        }
        Address::SourceDest { source_len, destination_len, source, destination } => {
            decode_flow(iid, (source, *source_len), (destination, *destination_len))
        }
        _ => plain.ip().map(|ip| Eid::host(iid, ip)).or_else(|| Some(Eid::mac(iid, plain.mac()?))),
    }
}

/// The instance may be given around the pair, or around each half.
fn decode_flow(iid: Iid, source: (&Address, u8), destination: (&Address, u8)) -> Option<Eid> {
    let (iid, to) = split_instance(destination.0, iid);
    let to = to.ip()?;
    let source = match (split_instance(source.0, iid), source.1) {
        ((_, Address::None), 0) => Flow::between(None, to).source,
        ((same, from), length) if same == iid => {
            IpNet::new(from.ip().filter(|from| from.is_ipv4() == to.is_ipv4())?, length).ok()?
        }
        _ => return None,
    };
    let destination = IpNet::new(to, destination.1).ok()?.trunc();
    Some(Eid::flow(iid, Flow { source: source.trunc(), destination }))
}

fn split_instance(address: &Address, otherwise: Iid) -> (Iid, &Address) {
    match address {
        Address::Instance { iid, address, .. } => (Iid(*iid), address),
        plain => (otherwise, plain),
    }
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
