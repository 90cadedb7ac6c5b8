//! What a DHCP relay or a snooping switch reads and changes (RFC 2131, RFC 1542, RFC 3046,
//! RFC 3527, RFC 5107, RFC 6607).

use std::net::Ipv4Addr;
use std::ops::Range;

use zerocopy::network_endian::U16;

use crate::{Header, MacAddr, header};

pub const SERVER_PORT: u16 = 67;
pub const CLIENT_PORT: u16 = 68;

const REQUEST: u8 = 1;
const REPLY: u8 = 2;
const BROADCAST_FLAG: u16 = 0x8000;
const MAGIC_COOKIE: [u8; 4] = [99, 130, 83, 99];
const MAX_HOPS: u8 = 16;
/// BOOTP clients may drop anything shorter.
const MIN_LEN: usize = 300;

const PAD: u8 = 0;
const REQUESTED_ADDRESS: u8 = 50;
const LEASE_TIME: u8 = 51;
const MESSAGE_TYPE: u8 = 53;
const AGENT_INFORMATION: u8 = 82;
const END: u8 = 255;

const CIRCUIT_ID: u8 = 1;
const REMOTE_ID: u8 = 2;
const LINK_SELECTION: u8 = 5;
const SERVER_ID_OVERRIDE: u8 = 11;
const VIRTUAL_SUBNET: u8 = 151;
const VIRTUAL_SUBNET_CONTROL: u8 = 152;
/// The type of a virtual subnet that is named in ASCII.
pub(crate) const VPN_NAME: u8 = 0;

header! {
    struct Bootp {
        operation: u8,
        hardware: [u8; 2],
        hops: u8,
        transaction: [u8; 4],
        seconds: [u8; 2],
        flags: U16,
        client_address: [u8; 4],
        your_address: [u8; 4],
        next_server: [u8; 4],
        relay_address: [u8; 4],
        client_mac: MacAddr,
        padding_and_names: [u8; 202],
        cookie: [u8; 4],
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Discover,
    Offer,
    Request,
    Decline,
    Ack,
    Nak,
    Release,
    /// An INFORM, plain BOOTP, or a later type.
    Other,
}

/// What a message says of a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    pub is_reply: bool,
    pub kind: Kind,
    pub transaction: [u8; 4],
    pub client: MacAddr,
    /// The one that is given, asked for, or already in use.
    pub address: Option<Ipv4Addr>,
    pub lease_seconds: Option<u32>,
    /// A reply that still has the VSS-Control sub-option is from a server that knows no VPNs.
    pub has_vpn_control: bool,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (bootp, options) = Bootp::split(bytes).filter(|(it, _)| it.cookie == MAGIC_COOKIE)?;
        let word = |code| find(options, code).and_then(|value| <[u8; 4]>::try_from(value).ok());
        let kind = match find(options, MESSAGE_TYPE) {
            Some([1]) => Kind::Discover,
            Some([2]) => Kind::Offer,
            Some([3]) => Kind::Request,
            Some([4]) => Kind::Decline,
            Some([5]) => Kind::Ack,
            Some([6]) => Kind::Nak,
            Some([7]) => Kind::Release,
            _ => Kind::Other,
        };
        let is_reply = bootp.operation == REPLY;
        let addresses = match is_reply {
            true => [Some(bootp.your_address), None],
            false => [Some(bootp.client_address), word(REQUESTED_ADDRESS)],
        };
        Some(Self {
            is_reply,
            kind,
            transaction: bootp.transaction,
            client: bootp.client_mac,
            address: addresses.into_iter().flatten().find(|it| *it != [0; 4]).map(Into::into),
            lease_seconds: word(LEASE_TIME).map(u32::from_be_bytes),
            has_vpn_control: find(options, AGENT_INFORMATION)
                .is_some_and(|inside| find(inside, VIRTUAL_SUBNET_CONTROL).is_some()),
        })
    }

    /// The address whose lease this message begins or ends, and for how many more seconds it runs.
    pub fn lease(&self) -> Option<(Ipv4Addr, u32)> {
        match (self.is_reply, self.kind) {
            (true, Kind::Ack) => self.address.zip(self.lease_seconds),
            (false, Kind::Release | Kind::Decline) => Some((self.address?, 0)),
            _ => None,
        }
    }
}

/// Whether a message to or from a DHCP port is a server's, however short it is.
pub fn is_reply(bytes: &[u8]) -> bool {
    bytes.first() == Some(&REPLY)
}

/// The value of the first option or sub-option with this code.
fn find(mut options: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        options = match *options {
            [PAD, ..] => &options[1..],
            [code, len, ..] if code != END => {
                let (value, rest) = options[2..].split_at_checked(len.into())?;
                if code == wanted {
                    return Some(value);
                }
                rest
            }
            _ => return None,
        };
    }
}

/// What a relay adds to a request.
pub struct RelayInformation<'a> {
    /// Where the server sends its reply.
    pub relay_address: Ipv4Addr,
    /// The client's gateway: it selects the pool, and the client renews through it.
    pub gateway: Ipv4Addr,
    pub circuit_id: &'a [u8],
    pub remote_id: &'a [u8],
}

/// A server's reply, ready for the client.
#[derive(Debug, PartialEq, Eq)]
pub struct ClientReply {
    /// Empty if the reply has no option 82.
    pub circuit_id: Vec<u8>,
    pub mac: MacAddr,
    pub address: Ipv4Addr,
    pub message: Vec<u8>,
}

/// A client's request as the server should get it. `None` if it is malformed, or claims to have
/// passed a relay already, which a client could use to pose as another port.
pub fn relay_request(request: &[u8], relay: &RelayInformation<'_>) -> Option<Vec<u8>> {
    relay_request_from(request, relay, None)
}

/// The same for a client that may be in another VPN than the server.
pub fn relay_request_from(
    request: &[u8],
    relay: &RelayInformation<'_>,
    vpn: Option<&str>,
) -> Option<Vec<u8>> {
    let (gateway, vpn) =
        (relay.gateway.octets(), vpn.map(|it| [&[VPN_NAME], it.as_bytes()].concat()));
    let always = [
        (CIRCUIT_ID, relay.circuit_id),
        (REMOTE_ID, relay.remote_id),
        (LINK_SELECTION, &gateway),
        (SERVER_ID_OVERRIDE, &gateway),
    ];
    let for_vpn =
        vpn.iter().flat_map(|vpn| [(VIRTUAL_SUBNET, &vpn[..]), (VIRTUAL_SUBNET_CONTROL, &[])]);
    let mut added = Vec::new();
    for (code, value) in always.into_iter().chain(for_vpn) {
        added.extend([code, u8::try_from(value.len()).ok()?]);
        added.extend(value);
    }
    let option = [&[AGENT_INFORMATION, u8::try_from(added.len()).ok()?], &added[..]].concat();
    relay_with(request, relay.relay_address, &option)
}

/// The same with no option 82, for a request that has no room for it (RFC 3046 section 2.1).
pub fn relay_bare_request(request: &[u8], relay_address: Ipv4Addr) -> Option<Vec<u8>> {
    relay_with(request, relay_address, &[])
}

fn relay_with(request: &[u8], relay_address: Ipv4Addr, option: &[u8]) -> Option<Vec<u8>> {
    let (bootp, options) = Bootp::split(request)?;
    let (end, information) = scan(options)?;
    if bootp.operation != REQUEST
        || bootp.cookie != MAGIC_COOKIE
        || bootp.hops >= MAX_HOPS
        || bootp.relay_address != [0; 4]
        || information.is_some()
    {
        return None;
    }
    let mut message = finished(&[&request[..Bootp::LEN + end], option]);
    let (bootp, _) = Bootp::split_mut(&mut message)?;
    bootp.hops += 1;
    bootp.relay_address = relay_address.octets();
    Some(message)
}

/// Takes the relay's option out of a server's reply and says where the reply goes.
pub fn relay_reply(reply: &[u8]) -> Option<ClientReply> {
    relay_any_reply(reply).filter(|reply| !reply.circuit_id.is_empty())
}

/// The same for a reply that need not have the option.
pub fn relay_any_reply(reply: &[u8]) -> Option<ClientReply> {
    let (bootp, options) = Bootp::split(reply)
        .filter(|(bootp, _)| bootp.operation == REPLY && bootp.cookie == MAGIC_COOKIE)?;
    let (end, information) = scan(options)?;
    let information = information.unwrap_or(end..end);
    let suboptions = options[information.clone()].get(2..).unwrap_or_default();
    let circuit_id = find(suboptions, CIRCUIT_ID).unwrap_or_default().to_vec();
    let address =
        [bootp.client_address, bootp.your_address].into_iter().find(|address| *address != [0; 4]);
    let (mac, address) = match address {
        Some(address) if bootp.flags.get() & BROADCAST_FLAG == 0 => {
            (bootp.client_mac, address.into())
        }
        _ => (MacAddr::BROADCAST, Ipv4Addr::BROADCAST),
    };
    let message =
        finished(&[&reply[..Bootp::LEN + information.start], &options[information.end..end]]);
    Some(ClientReply { circuit_id, mac, address, message })
}

fn finished(parts: &[&[u8]]) -> Vec<u8> {
    let mut message = parts.concat();
    message.push(END);
    message.resize(message.len().max(MIN_LEN), PAD);
    message
}

/// Where the options end, and where the relay's option lies if there is one.
fn scan(options: &[u8]) -> Option<(usize, Option<Range<usize>>)> {
    let (mut at, mut information) = (0, None);
    loop {
        match *options.get(at..)? {
            [] | [END, ..] => return Some((at, information)),
            [PAD, ..] => at += 1,
            [code, len, ..] => {
                let next = at + 2 + usize::from(len);
                if code == AGENT_INFORMATION {
                    information = Some(at..next);
                }
                at = next;
            }
            [_] => return None,
        }
    }
}
