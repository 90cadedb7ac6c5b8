//! Multicast membership: reports and queries, as a router and a snooping switch read and send them, in IGMP
//! (RFC 2236, RFC 3376) and MLD (RFC 2710, RFC 3810).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use zerocopy::IntoBytes;

use crate::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use crate::{checksum, icmp, ndp};

const IGMP: u8 = 2;
const HOP_BY_HOP: u8 = 0;
const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
const MLD_V2_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;

const IS_INCLUDE: u8 = 1;
const IS_EXCLUDE: u8 = 2;
const TO_INCLUDE: u8 = 3;
const TO_EXCLUDE: u8 = 4;
const ALLOW: u8 = 5;
const BLOCK: u8 = 6;

/// The protocols' defaults, which the query announces.
pub const ROBUSTNESS: u8 = 2;
pub const QUERY_INTERVAL_SECONDS: u8 = 125;

/// One thing that a host says it wants, or no longer wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Interest {
    pub group: IpAddr,
    /// `None` is every source. A list of sources to exclude is not kept.
    pub source: Option<IpAddr>,
    pub is_wanted: bool,
}

/// Whether routers carry this group beyond its link.
pub fn is_routed_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(group) => group.is_multicast() && group.octets()[..3] != [224, 0, 0],
        IpAddr::V6(group) => group.is_multicast() && group.octets()[1] & 0x0f > 2,
    }
}

/// Shows `visit` what a report says, as far as it is whole. False if `packet` is no sound report.
pub fn read_report<Ip: IpHeader>(ip: &Ip, packet: &[u8], mut visit: impl FnMut(Interest)) -> bool {
    let carried = if Ip::IS_V6 { protocol::ICMPV6 } else { IGMP };
    let message = ip.transport(packet).whole(packet, carried).unwrap_or_default();
    let Some((&[kind, _, _, _, _, _, high, low], body)) = message.split_first_chunk() else {
        return false;
    };
    let is_wanted = match (Ip::IS_V6, kind) {
        (false, IGMP_V1_REPORT | IGMP_V2_REPORT) | (true, MLD_V1_REPORT) => Some(true),
        (false, IGMP_LEAVE) | (true, MLD_DONE) => Some(false),
        (false, IGMP_V3_REPORT) | (true, MLD_V2_REPORT) => None,
        _ => return false,
    };
    if !checksum::verifies(icmp::sum(ip, message)) {
        return false;
    }
    match is_wanted {
        Some(is_wanted) => {
            let group = address::<Ip>(if Ip::IS_V6 { body } else { &message[4..] });
            group
                .into_iter()
                .for_each(|(group, _)| visit(Interest { group, source: None, is_wanted }));
        }
        None => {
            (0..u16::from_be_bytes([high, low]))
                .try_fold(body, |rest, _| record::<Ip>(rest, &mut visit));
        }
    }
    true
}

/// The link's routers.
pub fn all_routers(is_v6: bool) -> IpAddr {
    if is_v6 { ndp::ALL_ROUTERS.into() } else { Ipv4Addr::new(224, 0, 0, 2).into() }
}

/// Whether the packet is IGMP, of any type.
pub fn is_igmp<Ip: IpHeader>(ip: &Ip) -> bool {
    !Ip::IS_V6 && ip.next_protocol() == IGMP
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    /// It asks about every group.
    pub is_general: bool,
    /// How long hosts may take to answer.
    pub response_time: Duration,
}

impl Query {
    pub fn parse<Ip: IpHeader>(ip: &Ip, packet: &[u8]) -> Option<Self> {
        let carried = if Ip::IS_V6 { protocol::ICMPV6 } else { IGMP };
        let message = ip.transport(packet).whole(packet, carried)?;
        let (&[kind, code, _, _, high, low, _, _], body) = message.split_first_chunk()?;
        // Large codes are floating-point numbers, and IGMPv1 has none.
        let float = |code: u32, bits: u32| match code >> (bits + 3) {
            0 => code,
            _ => (code & ((1 << bits) - 1) | 1 << bits) << ((code >> bits & 7) + 3),
        };
        let (group, milliseconds) = match (Ip::IS_V6, kind) {
            (false, IGMP_QUERY) if code == 0 => (&message[4..], 10_000),
            (false, IGMP_QUERY) => (&message[4..], 100 * float(code.into(), 4)),
            (true, MLD_QUERY) => (body, float(u16::from_be_bytes([high, low]).into(), 12)),
            _ => return None,
        };
        let is_general = address::<Ip>(group)?.0.is_unspecified();
        let response_time = Duration::from_millis(milliseconds.into());
        checksum::verifies(icmp::sum(ip, message)).then_some(Self { is_general, response_time })
    }
}

/// Reads one group record, and returns what follows it.
fn record<'b, Ip: IpHeader>(bytes: &'b [u8], visit: &mut impl FnMut(Interest)) -> Option<&'b [u8]> {
    let (&[kind, auxiliary_words, high, low], rest) = bytes.split_first_chunk()?;
    let (group, mut rest) = address::<Ip>(rest)?;
    if matches!(kind, IS_EXCLUDE | TO_EXCLUDE | TO_INCLUDE) {
        visit(Interest { group, source: None, is_wanted: kind != TO_INCLUDE });
    }
    for _ in 0..u16::from_be_bytes([high, low]) {
        let source;
        (source, rest) = address::<Ip>(rest)?;
        if matches!(kind, IS_INCLUDE | TO_INCLUDE | ALLOW | BLOCK) {
            visit(Interest { group, source: Some(source), is_wanted: kind != BLOCK });
        }
    }
    rest.get(usize::from(auxiliary_words) * 4..)
}

fn address<Ip: IpHeader>(bytes: &[u8]) -> Option<(IpAddr, &[u8])> {
    if Ip::IS_V6 {
        bytes.split_first_chunk::<16>().map(|(&octets, rest)| (octets.into(), rest))
    } else {
        bytes.split_first_chunk::<4>().map(|(&octets, rest)| (octets.into(), rest))
    }
}

/// A general query from `source`, to be answered within a second: its destination and IP packet.
pub fn query(source: IpAddr) -> (IpAddr, Vec<u8>) {
    match source {
        IpAddr::V4(source) => (ALL_SYSTEMS.into(), igmp_query(source)),
        IpAddr::V6(source) => (ndp::ALL_NODES.into(), mld_query(source)),
    }
}

fn igmp_query(source: Ipv4Addr) -> Vec<u8> {
    const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
    const TENTHS: u8 = 10;
    let mut query =
        [IGMP_QUERY, TENTHS, 0, 0, 0, 0, 0, 0, ROBUSTNESS, QUERY_INTERVAL_SECONDS, 0, 0];
    seal(&mut query, 2, 0);
    let ip = Ipv4Header::new(source, ALL_SYSTEMS, IGMP, ROUTER_ALERT.len() + query.len(), 1);
    let mut header = [ip.as_bytes(), &ROUTER_ALERT].concat();
    header[0] += 1;
    seal(&mut header, 10, 0);
    [&header[..], &query].concat()
}

fn mld_query(source: Ipv6Addr) -> Vec<u8> {
    let [high, low] = 1000_u16.to_be_bytes();
    let start = [MLD_QUERY, 0, 0, 0, high, low, 0, 0];
    let query = [&start[..], &[0; 16], &[ROBUSTNESS, QUERY_INTERVAL_SECONDS, 0, 0]].concat();
    mld_packet(source, ndp::ALL_NODES, query)
}

/// Says that `source` listens to these groups: the report's destination and IP packet.
pub fn mld_report(source: Ipv6Addr, groups: &[Ipv6Addr]) -> (IpAddr, Vec<u8>) {
    let [high, low] = (groups.len() as u16).to_be_bytes();
    let mut report = vec![MLD_V2_REPORT, 0, 0, 0, 0, 0, high, low];
    for group in groups {
        report.extend([IS_EXCLUDE, 0, 0, 0].into_iter().chain(group.octets()));
    }
    (MLD_V2_ROUTERS.into(), mld_packet(source, MLD_V2_ROUTERS, report))
}

fn mld_packet(source: Ipv6Addr, destination: Ipv6Addr, mut message: Vec<u8>) -> Vec<u8> {
    const ROUTER_ALERT: [u8; 8] = [protocol::ICMPV6, 0, 5, 2, 0, 0, 1, 0];
    let len = ROUTER_ALERT.len() + message.len();
    let ip = Ipv6Header::new(source, destination, HOP_BY_HOP, len, 1);
    let pseudo_sum = ip.pseudo_sum(protocol::ICMPV6, message.len());
    seal(&mut message, 2, pseudo_sum);
    [ip.as_bytes(), &ROUTER_ALERT, &message].concat()
}

/// Writes the checksum of `bytes` into its field at `at`.
fn seal(bytes: &mut [u8], at: usize, pseudo_sum: u64) {
    bytes[at..at + 2].fill(0);
    let sum = checksum::finish(pseudo_sum + checksum::sum(bytes));
    bytes[at..at + 2].copy_from_slice(&sum);
}
