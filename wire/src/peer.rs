//! xtr's own two frames, which no standard gives: the loop probe, and what nodes ask each other
//! about an address. docs/access.md has their layout.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

use zerocopy::IntoBytes;
use zerocopy::network_endian::{U16, U32, U64};

use crate::ethernet::EthernetHeader;
use crate::{Header, MacAddr, header};

/// The second of IEEE 802's two for local use.
pub const ETHER_TYPE: u16 = 0x88b6;
/// A locally administered group, which switches flood and hosts ignore.
pub const LOOP_PROBE_GROUP: MacAddr = MacAddr([0x03, b'x', b't', b'r', 0, 1]);
/// No bridge forwards a frame to this address, so no tenant can send a [`Message`].
pub const MESSAGE_GROUP: MacAddr = MacAddr([1, 0x80, 0xc2, 0, 0, 0x0f]);
const MAGIC: [u8; 3] = *b"xtr";
const LOOP_PROBE: u8 = 0;

header! {
    /// A port, for another node's log.
    #[derive(Hash, Default)]
    pub struct PortName {
        interface: [u8; 16],
        /// 0 where it is untagged.
        vlan: U16,
    }
}

impl PortName {
    pub fn new(interface: &str, vlan: Option<u16>) -> Self {
        let mut name = Self { vlan: vlan.unwrap_or(0).into(), ..Self::default() };
        name.interface.iter_mut().zip(interface.bytes()).for_each(|(to, byte)| *to = byte);
        name
    }

    /// With all but printable ASCII escaped, since it may come from anyone.
    pub fn interface(&self) -> String {
        let mut parts = self.interface.split(|&byte| byte == 0);
        parts.next().unwrap_or_default().escape_ascii().to_string()
    }

    pub fn vlan(&self) -> Option<u16> {
        Some(self.vlan.get()).filter(|&vlan| vlan != 0)
    }
}

impl fmt::Display for PortName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.interface())?;
        self.vlan().iter().try_for_each(|vlan| write!(out, " VLAN {vlan}"))
    }
}

fn to_bytes(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

fn from_bytes(bytes: [u8; 16]) -> IpAddr {
    Ipv6Addr::from(bytes).to_canonical()
}

/// What follows the Ethernet header and the magic, if the frame is to `group`.
fn body(frame: &[u8], group: MacAddr) -> Option<&[u8]> {
    let (ethernet, payload) = EthernetHeader::split(frame)?;
    let is_ours = ethernet.ether_type == ETHER_TYPE && ethernet.destination == group;
    payload.strip_prefix(&MAGIC).filter(|_| is_ours)
}

fn frame(group: MacAddr, source: MacAddr, body: &[u8]) -> Vec<u8> {
    [EthernetHeader::new(group, source, ETHER_TYPE).as_bytes(), &MAGIC, body].concat()
}

header! {
    struct ProbeFields {
        kind: u8,
        flags: u8,
        node: U64,
        port: U16,
        token: U32,
        iid: U32,
        rloc: [u8; 16],
        name: PortName,
    }
}

/// Sent out of a port. One that comes back in shows a loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LoopProbe {
    /// Random, and new at each start.
    pub node: u64,
    pub port: u16,
    /// By it the sender knows a probe for its own.
    pub token: u32,
    pub is_trusted: bool,
    /// Of the port's segment, if that is bridged across the fabric.
    pub iid: Option<u32>,
    pub rloc: IpAddr,
    pub name: PortName,
}

impl LoopProbe {
    const TRUSTED: u8 = 1;
    const HAS_IID: u8 = 2;

    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (it, _) = ProbeFields::split(body(frame, LOOP_PROBE_GROUP)?)?;
        (it.kind == LOOP_PROBE).then(|| Self {
            node: it.node.get(),
            port: it.port.get(),
            token: it.token.get(),
            is_trusted: it.flags & Self::TRUSTED != 0,
            iid: (it.flags & Self::HAS_IID != 0).then(|| it.iid.get()),
            rloc: from_bytes(it.rloc),
            name: it.name,
        })
    }

    pub fn frame(&self, source: MacAddr) -> Vec<u8> {
        let fields = ProbeFields {
            kind: LOOP_PROBE,
            flags: if self.is_trusted { Self::TRUSTED } else { 0 }
                | self.iid.map_or(0, |_| Self::HAS_IID),
            node: self.node.into(),
            port: self.port.into(),
            token: self.token.into(),
            iid: self.iid.unwrap_or(0).into(),
            rloc: to_bytes(self.rloc),
            name: self.name,
        };
        frame(LOOP_PROBE_GROUP, source, fields.as_bytes())
    }
}

/// Why a host is believed to have an address, weakest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Evidence {
    /// It has sent from it.
    #[default]
    Data,
    /// Its ARP or ND says so.
    Neighbor,
    Lease,
    Configuration,
}

impl Evidence {
    const ALL: [Self; 4] = [Self::Data, Self::Neighbor, Self::Lease, Self::Configuration];

    pub fn name(self) -> &'static str {
        ["data", "arp-nd", "lease", "configuration"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// This host of mine wants the address. Has yours still got it?
    Claim = 1,
    /// The same for a host that only asks whether the address is free.
    Probe,
    /// This host of mine has the address, and answers.
    Defence,
    /// No host of mine stands in the way.
    Release,
    /// Ask on your ports whether this MAC has the address.
    Search,
    /// This MAC has shown no address. Have me search for those that you know it by.
    Whose,
}

header! {
    struct MessageFields {
        kind: u8,
        evidence: u8,
        address: [u8; 16],
        mac: MacAddr,
        milliseconds: U64,
        port: PortName,
    }
}

/// From one forwarder to another, in VXLAN with the VNI of the segment, or else of its VRF.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Message {
    pub kind: Kind,
    pub address: IpAddr,
    pub mac: MacAddr,
    pub evidence: Evidence,
    /// In a defence, how long the host has had the address. In a release, what is left of its lease.
    pub milliseconds: u64,
    pub port: PortName,
}

impl Message {
    /// With nothing said of evidence, time or port.
    pub fn new(kind: Kind, address: IpAddr, mac: MacAddr) -> Self {
        let (evidence, port) = Default::default();
        Self { kind, address, mac, evidence, milliseconds: 0, port }
    }

    pub fn parse(frame: &[u8]) -> Option<Self> {
        use Kind::*;
        let (it, _) = MessageFields::split(body(frame, MESSAGE_GROUP)?)?;
        let mut kinds = [Claim, Probe, Defence, Release, Search, Whose].into_iter();
        Some(Self {
            kind: kinds.find(|&kind| kind as u8 == it.kind)?,
            address: from_bytes(it.address),
            mac: it.mac,
            evidence: *Evidence::ALL.get(usize::from(it.evidence))?,
            milliseconds: it.milliseconds.get(),
            port: it.port,
        })
    }

    pub fn frame(&self, source: MacAddr) -> Vec<u8> {
        let fields = MessageFields {
            kind: self.kind as u8,
            evidence: self.evidence as u8,
            address: to_bytes(self.address),
            mac: self.mac,
            milliseconds: self.milliseconds.into(),
            port: self.port,
        };
        frame(MESSAGE_GROUP, source, fields.as_bytes())
    }
}
