//! The frames that the pipeline is fed, and etherparse's check of what it makes of them.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use etherparse::{LinkSlice, NetSlice, SlicedPacket, TransportSlice};
use xtr_model::MacAddr;
use xtr_wire::ethernet::EthernetHeader;
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, checksum};
use zerocopy::IntoBytes;

use super::scene::{Path, local_host};

pub const ROUTED_VNI: u32 = 100;
pub const BRIDGED_VNI: u32 = 8010;

const GATEWAY_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);
/// Ethernet, IPv4, UDP and VXLAN.
const OUTER_LEN: usize = 50;
/// Makes an IPv4 frame 64 bytes on the wire.
const PAYLOAD: [u8; 18] = [0x5a; 18];
const TTL: u8 = 64;

pub fn mac_of(address: IpAddr) -> MacAddr {
    let [a, b, c, d] = match address {
        IpAddr::V4(address) => address.octets(),
        IpAddr::V6(address) => (address.to_bits() as u32).to_be_bytes(),
    };
    MacAddr([2, 1, a, b, c, d])
}

/// One packet between a local and a remote host.
#[derive(Clone, Copy)]
pub struct Flow {
    path: Path,
    source: IpAddr,
    destination: IpAddr,
    port: u16,
}

impl Flow {
    pub fn new(path: Path, remote: IpAddr, random: u32) -> Self {
        let local = local_host(random >> 8, remote);
        let (source, destination) =
            if path.is_inbound() { (remote, local) } else { (local, remote) };
        Self { path, source, destination, port: random as u16 | 0x8000 }
    }

    /// Writes the frame as it arrives, and returns its length.
    pub fn write(&self, buffer: &mut [u8]) -> Result<usize> {
        let outer_len = if self.path.is_inbound() { OUTER_LEN } else { 0 };
        let (outer, inner) = buffer.split_at_mut(outer_len);
        let to = if self.path.is_bridged() { mac_of(self.destination) } else { GATEWAY_MAC };
        let (macs, ports) = ((to, mac_of(self.source)), (self.port, 5001));
        let len = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                write_udp::<Ipv4Header>(inner, macs, (from, to), ports, &PAYLOAD, 0)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                write_udp::<Ipv6Header>(inner, macs, (from, to), ports, &PAYLOAD, 0)
            }
            _ => bail!("a flow is of one family"),
        };
        if self.path.is_inbound() {
            let rlocs = ([198, 19, 0, 1].into(), [198, 18, 0, 1].into());
            write_udp::<Ipv4Header>(
                outer,
                macs,
                rlocs,
                (self.port, 4789),
                &self.gbp_header(20, false),
                len,
            );
        }
        Ok(outer_len + len)
    }

    fn gbp_header(&self, tag: u8, applied: bool) -> [u8; 8] {
        let [_, high, middle, low] =
            if self.path.is_bridged() { BRIDGED_VNI } else { ROUTED_VNI }.to_be_bytes();
        [0x88, if applied { 0x08 } else { 0 }, 0, tag, high, middle, low, 0]
    }

    /// Fails unless `frame` is what this flow should leave as.
    pub fn check(
        &self,
        mut frame: &[u8],
        locator_of: impl Fn(IpAddr) -> Option<IpAddr>,
    ) -> Result<()> {
        if !self.path.is_inbound() {
            let outer = read(frame)?;
            ensure!(
                Some(outer.destination) == locator_of(self.destination),
                "it went to the wrong locator"
            );
            let (header, inner) =
                outer.payload.split_first_chunk().context("it has no tunnel header")?;
            let applied = matches!(
                self.path,
                Path::Encapsulate | Path::EncapsulateInIpv6 | Path::EncapsulateGuarded
            );
            ensure!(*header == self.gbp_header(10, applied), "its tunnel header is {header:02x?}");
            frame = inner;
        }
        let inner = read(frame)?;
        let ttl = TTL - u8::from(!self.path.is_bridged());
        ensure!(
            (inner.destination, inner.ttl, inner.payload) == (self.destination, ttl, &PAYLOAD),
            "it was damaged"
        );
        ensure!(
            !self.path.is_inbound() || inner.mac == mac_of(self.destination),
            "it went to the wrong host"
        );
        Ok(())
    }
}

/// Writes a UDP frame as far as the end of `payload`, which `more` bytes follow. It is much quicker
/// than etherparse's builder, which would also push the tables out of the cache between laps.
fn write_udp<Ip: IpHeader>(
    mut buffer: &mut [u8],
    (to_mac, from_mac): (MacAddr, MacAddr),
    (from, to): (Ip::Address, Ip::Address),
    (from_port, to_port): (u16, u16),
    payload: &[u8],
    more: usize,
) -> usize {
    let len = UdpHeader::LEN + payload.len() + more;
    let ip = Ip::new(from, to, protocol::UDP, len, TTL);
    let mut udp = UdpHeader {
        source_port: from_port.into(),
        destination_port: to_port.into(),
        length: (len as u16).into(),
        checksum: [0, 0],
    };
    if more == 0 {
        let sum = ip.pseudo_sum(protocol::UDP, len)
            + checksum::sum(udp.as_bytes())
            + checksum::sum(payload);
        udp.checksum = checksum::finish_nonzero(sum);
    }
    let ethernet = EthernetHeader::new(to_mac, from_mac, Ip::ETHER_TYPE);
    for part in [ethernet.as_bytes(), ip.as_bytes(), udp.as_bytes(), payload] {
        buffer
            .split_off_mut(..part.len())
            .expect("a buffer is longer than any frame")
            .copy_from_slice(part);
    }
    EthernetHeader::LEN + Ip::LEN + len
}

struct Datagram<'a> {
    mac: MacAddr,
    destination: IpAddr,
    ttl: u8,
    payload: &'a [u8],
}

/// Reads a UDP frame and checks its checksums.
fn read(frame: &[u8]) -> Result<Datagram<'_>> {
    let packet = SlicedPacket::from_ethernet(frame)?;
    let (Some(LinkSlice::Ethernet2(link)), Some(TransportSlice::Udp(udp))) =
        (packet.link, packet.transport)
    else {
        bail!("it is not UDP");
    };
    let (destination, ttl, is_intact) = match packet.net {
        Some(NetSlice::Ipv4(ip)) => {
            let header = ip.header().to_header();
            let udp_is_intact = [0, udp.to_header().calc_checksum_ipv4(&header, udp.payload())?]
                .contains(&udp.checksum());
            (
                header.destination.into(),
                header.time_to_live,
                udp_is_intact && header.header_checksum == header.calc_header_checksum(),
            )
        }
        Some(NetSlice::Ipv6(ip)) => {
            let header = ip.header().to_header();
            (
                header.destination.into(),
                header.hop_limit,
                udp.checksum() == udp.to_header().calc_checksum_ipv6(&header, udp.payload())?,
            )
        }
        _ => bail!("it is not IP"),
    };
    ensure!(is_intact, "a checksum is wrong");
    Ok(Datagram { mac: MacAddr(link.destination()), destination, ttl, payload: udp.payload() })
}
