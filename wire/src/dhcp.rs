//! What a DHCP relay reads and changes (RFC 2131, RFC 1542, RFC 3046, RFC 3527, RFC 5107).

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
const AGENT_INFORMATION: u8 = 82;
const END: u8 = 255;

const CIRCUIT_ID: u8 = 1;
const REMOTE_ID: u8 = 2;
const LINK_SELECTION: u8 = 5;
const SERVER_ID_OVERRIDE: u8 = 11;

header! {
    struct Bootp {
        operation: u8,
        hardware: [u8; 2],
        hops: u8,
        transaction_and_seconds: [u8; 6],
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
    pub circuit_id: Vec<u8>,
    pub mac: MacAddr,
    pub address: Ipv4Addr,
    pub message: Vec<u8>,
}

/// A client's request as the server should get it. `None` if it is malformed, or claims to have
/// passed a relay already, which a client could use to pose as another port.
pub fn relay_request(request: &[u8], relay: &RelayInformation<'_>) -> Option<Vec<u8>> {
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
    let gateway = relay.gateway.octets();
    let mut added = Vec::new();
    for (code, value) in [
        (CIRCUIT_ID, relay.circuit_id),
        (REMOTE_ID, relay.remote_id),
        (LINK_SELECTION, &gateway),
        (SERVER_ID_OVERRIDE, &gateway),
    ] {
        added.extend([code, u8::try_from(value.len()).ok()?]);
        added.extend(value);
    }
    let option = [AGENT_INFORMATION, u8::try_from(added.len()).ok()?];
    let mut message = finished(&[&request[..Bootp::LEN + end], &option, &added]);
    let (bootp, _) = Bootp::split_mut(&mut message)?;
    bootp.hops += 1;
    bootp.relay_address = relay.relay_address.octets();
    Some(message)
}

/// Takes the relay's option out of a server's reply and says where the reply goes.
pub fn relay_reply(reply: &[u8]) -> Option<ClientReply> {
    let (bootp, options) = Bootp::split(reply)?;
    let (end, information) = scan(options)?;
    let information =
        information.filter(|_| bootp.operation == REPLY && bootp.cookie == MAGIC_COOKIE)?;
    let mut suboptions = &options[information.start + 2..information.end];
    let circuit_id = loop {
        let (&[code, len], rest) = suboptions.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(len.into())?;
        if code == CIRCUIT_ID {
            break value.to_vec();
        }
        suboptions = rest;
    };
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
