//! What a DHCPv6 relay or a snooping switch reads and changes (RFC 8415, RFC 6939, RFC 6607).

use std::net::Ipv6Addr;

use zerocopy::IntoBytes;

use crate::dhcp::VPN_NAME;
use crate::{Header, MacAddr, header};

pub const CLIENT_PORT: u16 = 546;
pub const SERVER_PORT: u16 = 547;
/// Where clients send: all relays and servers of the link.
pub const ALL_AGENTS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2);

const ADVERTISE: u8 = 2;
const REPLY: u8 = 7;
const RELEASE: u8 = 8;
const DECLINE: u8 = 9;
const RECONFIGURE: u8 = 10;
const RELAY_FORWARD: u8 = 12;
const RELAY_REPLY: u8 = 13;

const IA_NA: u16 = 3;
const IA_TA: u16 = 4;
const IA_ADDRESS: u16 = 5;
const RELAY_MESSAGE: u16 = 9;
const INTERFACE_ID: u16 = 18;
const VIRTUAL_SUBNET: u16 = 68;
const CLIENT_LINK_LAYER_ADDRESS: u16 = 79;
const ETHERNET: [u8; 2] = [0, 1];
/// The type and the transaction ID.
const HEADER_LEN: usize = 4;

header! {
    struct RelayHeader {
        kind: u8,
        hops: u8,
        link: [u8; 16],
        peer: [u8; 16],
    }
}

/// Whether a message is of a type that only a server sends.
pub fn is_reply(message: &[u8]) -> bool {
    matches!(message.first(), Some(&(ADVERTISE | REPLY | RECONFIGURE | RELAY_REPLY)))
}

/// What a relay says of a client.
pub struct Client<'a> {
    /// The client's gateway, which selects the pool.
    pub link: Ipv6Addr,
    pub address: Ipv6Addr,
    pub mac: MacAddr,
    pub interface_id: &'a [u8],
    /// Its VPN, if that is not the server's.
    pub vpn: Option<&'a str>,
}

/// A client's message in a Relay-forward. `None` if it is no client's: one that claims to have
/// passed a relay already could pose as another port.
pub fn relay_forward(message: &[u8], client: &Client<'_>) -> Option<Vec<u8>> {
    if message.len() < HEADER_LEN || is_reply(message) || message[0] == RELAY_FORWARD {
        return None;
    }
    let (link, peer) = (client.link.octets(), client.address.octets());
    let mut relayed = RelayHeader { kind: RELAY_FORWARD, hops: 0, link, peer }.as_bytes().to_vec();
    let mac = [&ETHERNET[..], &client.mac.0].concat();
    let vpn = client.vpn.map(|name| [&[VPN_NAME], name.as_bytes()].concat());
    let options = [(INTERFACE_ID, client.interface_id), (CLIENT_LINK_LAYER_ADDRESS, &mac)];
    let for_vpn = vpn.as_deref().map(|vpn| (VIRTUAL_SUBNET, vpn));
    for (code, value) in options.into_iter().chain(for_vpn).chain([(RELAY_MESSAGE, message)]) {
        relayed.extend([code, value.len().try_into().ok()?].map(u16::to_be_bytes).as_flattened());
        relayed.extend(value);
    }
    Some(relayed)
}

#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RelayReply<'a> {
    pub client: Ipv6Addr,
    pub interface_id: &'a [u8],
    /// Whether the server says that it has heeded the client's VPN.
    pub names_vpn: bool,
    pub message: &'a [u8],
}

impl<'a> RelayReply<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = RelayHeader::split(bytes).filter(|(it, _)| it.kind == RELAY_REPLY)?;
        let find = |wanted| options(rest).find(|&(code, _)| code == wanted).map(|(_, value)| value);
        Some(Self {
            client: header.peer.into(),
            interface_id: find(INTERFACE_ID)?,
            names_vpn: find(VIRTUAL_SUBNET).is_some(),
            message: find(RELAY_MESSAGE)?,
        })
    }
}

/// The addresses whose leases a message begins or ends, each with how many more seconds it runs.
pub fn leases(message: &[u8]) -> impl Iterator<Item = (Ipv6Addr, u32)> {
    let (is_granted, rest) = match message.first() {
        Some(&REPLY) => (true, message.get(HEADER_LEN..)),
        Some(&(RELEASE | DECLINE)) => (false, message.get(HEADER_LEN..)),
        _ => (false, None),
    };
    let associations = options(rest.unwrap_or_default()).filter_map(|(code, value)| match code {
        IA_NA => value.get(12..),
        IA_TA => value.get(4..),
        _ => None,
    });
    associations.flat_map(options).filter_map(move |(code, value)| {
        let (&address, times) = value.split_first_chunk::<16>().filter(|_| code == IA_ADDRESS)?;
        let &[_, _, _, _, valid @ ..] = times.first_chunk::<8>()?;
        Some((address.into(), if is_granted { u32::from_be_bytes(valid) } else { 0 }))
    })
}

/// As far as they are whole.
fn options(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (&[a, b, high, low], rest) = bytes.split_first_chunk()?;
        let value;
        (value, bytes) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        Some((u16::from_be_bytes([a, b]), value))
    })
}
