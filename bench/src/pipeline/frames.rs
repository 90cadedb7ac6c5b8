//! The frames that the pipeline is fed, and etherparse's check of what it makes of them.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use etherparse::{LinkSlice, NetSlice, SlicedPacket, TransportSlice};
use xtr_model::MacAddr;
use xtr_model::config::Encap;
use xtr_wire::ethernet::{EthernetHeader, VlanTag};
use xtr_wire::ip::{IpHeader, Ipv4Header, Ipv6Header, protocol};
use xtr_wire::udp::UdpHeader;
use xtr_wire::{Header, checksum};
use zerocopy::IntoBytes;

use super::paths::{Instance, Path};
use super::scene::local_host;

const GATEWAY_MAC: MacAddr = MacAddr([0, 0, 0x5e, 0, 1, 1]);
/// Ethernet, IPv4, UDP and VXLAN.
const OUTER_LEN: usize = 50;
/// Payloads that make IPv4 frames of 64, 594 and 1,518 bytes on the wire, as 7 to 4 to 1.
const IMIX: [usize; 12] = [18, 18, 18, 18, 18, 18, 18, 548, 548, 548, 548, 1472];
static PAYLOAD: [u8; 1472] = [0x5a; _];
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
    pub instance: Instance,
    source: IpAddr,
    destination: IpAddr,
    port: u16,
    payload_len: u16,
}

impl Flow {
    pub fn new(instance: Instance, remote: IpAddr, is_imix: bool, random: u64) -> Self {
        let local = local_host(instance, (random >> 32) as u32, remote);
        let is_to_host = matches!(instance.path, Path::Decapsulate | Path::BridgeIn);
        let (source, destination) = if is_to_host { (remote, local) } else { (local, remote) };
        let payload_len =
            IMIX[if is_imix { (random >> 16) as usize % IMIX.len() } else { 0 }] as u16;
        Self { instance, source, destination, port: random as u16 | 0x8000, payload_len }
    }

    fn payload(&self) -> &'static [u8] {
        &PAYLOAD[..self.payload_len.into()]
    }

    /// Writes the frame as it arrives, and returns its length.
    pub fn write(&self, buffer: &mut [u8]) -> Result<usize> {
        let Instance { path, vlan, .. } = self.instance;
        let before = match vlan {
            _ if path.arrives_in_tunnel() => OUTER_LEN,
            Some(_) => VlanTag::LEN,
            None => 0,
        };
        let (outer, inner) = buffer.split_at_mut(before);
        let to = match path {
            Path::Flood => MacAddr::BROADCAST,
            _ if path.is_bridged() => mac_of(self.destination),
            _ => GATEWAY_MAC,
        };
        let (macs, ports) = ((to, mac_of(self.source)), (self.port, 5001));
        let len = match (self.source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                write_udp::<Ipv4Header>(inner, macs, (from, to), ports, self.payload(), 0)
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                write_udp::<Ipv6Header>(inner, macs, (from, to), ports, self.payload(), 0)
            }
            _ => bail!("a flow is of one family"),
        };
        if path.arrives_in_tunnel() {
            let rlocs = ([198, 19, 1, 1].into(), [198, 18, 0, 1].into());
            let header = self.gbp_header(if path == Path::Reencapsulate { 10 } else { 20 }, false);
            write_udp::<Ipv4Header>(outer, macs, rlocs, (self.port, 4789), &header, len);
        } else if let Some([high, low]) = vlan.map(u16::to_be_bytes) {
            buffer.copy_within(4..16, 0);
            buffer[12..16].copy_from_slice(&[0x81, 0, high, low]);
        }
        Ok(before + len)
    }

    fn gbp_header(&self, tag: u8, applied: bool) -> [u8; 8] {
        let [_, high, middle, low] = self.instance.vni().to_be_bytes();
        [0x88, if applied { 0x08 } else { 0 }, 0, tag, high, middle, low, 0]
    }

    /// What must follow the outer UDP header, and whether an Ethernet header follows that.
    fn tunnel_header(&self) -> (Vec<u8>, bool) {
        let header @ [.., high, middle, low, _] =
            self.gbp_header(10, self.instance.path.has_groups());
        let with_shim = [0x0c, 0, 0, 0x80, high, middle, low, 0, 0, 1, 0, 1, 0x80, 0, 0, 10];
        match self.instance.path.encap() {
            Encap::Vxlan => (vec![8, 0, 0, 0, high, middle, low, 0], true),
            Encap::VxlanGbp => (header.into(), true),
            Encap::Lisp => (vec![8, 0, 0, 0, high, middle, low, 0], false),
            Encap::VxlanGpe | Encap::LispGpe => (with_shim.into(), false),
        }
    }

    /// Fails unless `frame` is what this flow should leave as.
    pub fn check(
        &self,
        frame: &[u8],
        locators_of: impl Fn(Instance, IpAddr) -> Vec<IpAddr>,
    ) -> Result<()> {
        let (instance @ Instance { path, .. }, mut inner) = (self.instance, read(frame, true)?);
        if path.leaves_in_tunnel() {
            let locators = locators_of(instance, self.destination);
            ensure!(locators.contains(&inner.destination), "it went to the wrong locator");
            let is_summed = path == Path::EncapsulateInIpv6;
            ensure!(inner.has_checksum == is_summed, "its outer checksum is not as configured");
            let (header, has_ethernet) = self.tunnel_header();
            let rest = inner.payload.strip_prefix(&*header);
            let wrong =
                || format!("its tunnel header is {:02x?}", inner.payload.get(..header.len()));
            inner = read(rest.with_context(wrong)?, has_ethernet)?;
        } else {
            let host = match path {
                Path::ToOutsideRouter => local_host(instance, 0, self.destination),
                _ => self.destination,
            };
            let place = (Some(mac_of(host)), instance.vlan);
            ensure!((inner.mac, inner.vlan) == place, "it went to the wrong host");
        }
        let ttl = TTL - u8::from(!path.is_bridged());
        ensure!(
            (inner.destination, inner.ttl, inner.payload, inner.has_checksum)
                == (self.destination, ttl, self.payload(), true),
            "it was damaged"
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
    mac: Option<MacAddr>,
    vlan: Option<u16>,
    has_checksum: bool,
    destination: IpAddr,
    ttl: u8,
    payload: &'a [u8],
}

/// Reads a UDP frame or packet, and checks its checksums.
fn read(bytes: &[u8], has_ethernet: bool) -> Result<Datagram<'_>> {
    let packet = if has_ethernet {
        SlicedPacket::from_ethernet(bytes)?
    } else {
        SlicedPacket::from_ip(bytes)?
    };
    let vlan = packet.vlan_ids().first().map(|id| id.value());
    let mac = match packet.link {
        Some(LinkSlice::Ethernet2(link)) => Some(MacAddr(link.destination())),
        _ => None,
    };
    let Some(TransportSlice::Udp(udp)) = packet.transport else { bail!("it is not UDP") };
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
                [0, udp.to_header().calc_checksum_ipv6(&header, udp.payload())?]
                    .contains(&udp.checksum()),
            )
        }
        _ => bail!("it is not IP"),
    };
    ensure!(is_intact, "a checksum is wrong");
    let has_checksum = udp.checksum() != 0;
    Ok(Datagram { mac, vlan, has_checksum, destination, ttl, payload: udp.payload() })
}
