//! The headers between outer UDP and the tenant's packet: VXLAN (RFC 7348), its group policy
//! extension, VXLAN-GPE, LISP (RFC 9300), LISP-GPE (RFC 9305) and the group policy shim.

use crate::ethernet::EthernetHeader;
use crate::header;
use crate::ip::Ipv4Header;
use crate::udp::UdpHeader;

/// Which header a UDP port carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Vxlan,
    VxlanGpe,
    Lisp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Format {
    Vxlan,
    VxlanGbp,
    VxlanGpe,
    Lisp,
    LispGpe,
}

/// The values are GPE's Next Protocol numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Payload {
    Ipv4 = 1,
    Ipv6 = 2,
    Ethernet = 3,
}

/// The source's group, and whether policy has been applied to the packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupTag {
    pub group: u16,
    pub applied: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelHeader {
    pub vni: u32,
    pub payload: Payload,
    pub tag: GroupTag,
    /// Only [`Format::VxlanGbp`] carries it.
    pub dont_learn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TunnelError {
    #[error("the tunnel header is cut short")]
    Truncated,
    #[error("the VNI flag is clear")]
    MissingVni,
    #[error("the version, payload, OAM flag or encryption is not supported")]
    Unsupported,
}

pub const HEADER_LEN: usize = 8;
pub const SHIM_LEN: usize = 8;

// In the first byte.
const GBP_GROUP: u8 = 0x80;
const GPE_VERSION: u8 = 0x30;
const INSTANCE: u8 = 0x08;
const NEXT_PROTOCOL: u8 = 0x04;
const GPE_OAM: u8 = 0x01;
const LISP_KEY: u8 = 0x03;
// In the second.
const GBP_DONT_LEARN: u8 = 0x40;
const GBP_APPLIED: u8 = 0x08;

const GROUP_SHIM: u8 = 0x80;
const SOURCE_GROUP: u8 = 0;
const SHIM_APPLIED: u8 = 0x80;
const SHIM_VERSION: u8 = 0x03;

impl Format {
    /// Whether routed packets need a made-up Ethernet header.
    #[inline(always)]
    pub fn needs_ethernet(self) -> bool {
        matches!(self, Self::Vxlan | Self::VxlanGbp)
    }

    /// Whether `tag` goes in a shim after the header.
    #[inline(always)]
    pub fn needs_shim(self, tag: GroupTag) -> bool {
        matches!(self, Self::VxlanGpe | Self::LispGpe) && tag != GroupTag::default()
    }
}

impl TunnelHeader {
    /// Reads the header and any shims from a UDP payload, and returns what follows.
    #[inline(always)]
    pub fn parse(family: Family, bytes: &[u8]) -> Result<(Self, &[u8]), TunnelError> {
        let (header, inner) =
            bytes.split_first_chunk::<HEADER_LEN>().ok_or(TunnelError::Truncated)?;
        let [flags, policy, high, low, instance @ ..] = *header;
        let has_instance = flags & INSTANCE != 0;
        let mut parsed = Self {
            vni: if has_instance { u32::from_be_bytes(instance) >> 8 } else { 0 },
            payload: Payload::Ethernet,
            tag: GroupTag::default(),
            dont_learn: false,
        };
        match family {
            Family::Vxlan | Family::VxlanGpe if !has_instance => {
                return Err(TunnelError::MissingVni);
            }
            Family::Vxlan => {
                parsed.dont_learn = policy & GBP_DONT_LEARN != 0;
                if flags & GBP_GROUP != 0 {
                    parsed.tag = GroupTag {
                        group: u16::from_be_bytes([high, low]),
                        applied: policy & GBP_APPLIED != 0,
                    };
                }
                return Ok((parsed, inner));
            }
            Family::VxlanGpe if flags & (GPE_VERSION | GPE_OAM) != 0 => {
                return Err(TunnelError::Unsupported);
            }
            Family::Lisp if flags & LISP_KEY != 0 => return Err(TunnelError::Unsupported),
            Family::VxlanGpe | Family::Lisp => {}
        }
        if flags & NEXT_PROTOCOL != 0 {
            return parsed.follow(low, inner);
        }
        if family == Family::Lisp {
            let is_v6 = inner.first().is_some_and(|first| first >> 4 == 6);
            parsed.payload = if is_v6 { Payload::Ipv6 } else { Payload::Ipv4 };
        }
        Ok((parsed, inner))
    }

    #[inline(always)]
    fn follow(mut self, mut next: u8, mut rest: &[u8]) -> Result<(Self, &[u8]), TunnelError> {
        while next >= GROUP_SHIM {
            let (&[kind, words, _, after], body) =
                rest.split_first_chunk().ok_or(TunnelError::Truncated)?;
            let (body, beyond) =
                body.split_at_checked(usize::from(words) * 4).ok_or(TunnelError::Truncated)?;
            if let (GROUP_SHIM, SOURCE_GROUP, &[flags, _, high, low]) = (next, kind, body) {
                if flags & SHIM_VERSION != 0 {
                    return Err(TunnelError::Unsupported);
                }
                self.tag = GroupTag {
                    group: u16::from_be_bytes([high, low]),
                    applied: flags & SHIM_APPLIED != 0,
                };
            }
            (next, rest) = (after, beyond);
        }
        self.payload = match next {
            1 => Payload::Ipv4,
            2 => Payload::Ipv6,
            3 => Payload::Ethernet,
            _ => return Err(TunnelError::Unsupported),
        };
        Ok((self, rest))
    }

    /// The header's bytes. Where [`Format::needs_shim`], [`Self::emit_shim`] must follow them.
    #[inline(always)]
    pub fn emit(&self, format: Format) -> [u8; HEADER_LEN] {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let (flags, policy, rest) = match format {
            Format::Vxlan => (INSTANCE, 0, 0),
            Format::VxlanGbp => (
                INSTANCE | flag(self.tag != GroupTag::default(), GBP_GROUP),
                flag(self.dont_learn, GBP_DONT_LEARN) | flag(self.tag.applied, GBP_APPLIED),
                self.tag.group,
            ),
            Format::Lisp => (flag(self.vni != 0, INSTANCE), 0, 0),
            Format::VxlanGpe | Format::LispGpe => {
                let next =
                    if format.needs_shim(self.tag) { GROUP_SHIM } else { self.payload as u8 };
                (INSTANCE | NEXT_PROTOCOL, 0, next.into())
            }
        };
        (u64::from(flags) << 56
            | u64::from(policy) << 48
            | u64::from(rest) << 32
            | u64::from(self.vni << 8))
        .to_be_bytes()
    }

    /// Makes the bytes of a GPE header say what follows them.
    #[inline(always)]
    pub fn set_next_protocol(&self, bytes: &mut [u8; HEADER_LEN]) {
        bytes[3] =
            if Format::VxlanGpe.needs_shim(self.tag) { GROUP_SHIM } else { self.payload as u8 };
    }

    #[inline(always)]
    pub fn emit_shim(&self) -> [u8; SHIM_LEN] {
        let [high, low] = self.tag.group.to_be_bytes();
        let flags = if self.tag.applied { SHIM_APPLIED } else { 0 };
        [SOURCE_GROUP, 1, 0, self.payload as u8, flags, 0, high, low]
    }
}

header! {
    /// A VXLAN header made once for a tunnel, to which each packet adds only its group.
    pub struct VxlanHeader {
        /// As for group 0, but with a group field of all ones where the format has that field.
        bytes: [u8; HEADER_LEN],
    }
}

impl VxlanHeader {
    /// The VNI field, whether or not the header is valid.
    #[inline(always)]
    pub fn vni(&[_, _, _, _, instance @ ..]: &[u8; HEADER_LEN]) -> u32 {
        u32::from_be_bytes(instance) >> 8
    }

    /// `None` for the other formats.
    pub fn new(format: Format, vni: u32, dont_learn: bool, applied: bool) -> Option<Self> {
        let header = TunnelHeader {
            vni,
            payload: Payload::Ethernet,
            tag: GroupTag { group: 0, applied },
            dont_learn,
        };
        let mut bytes = header.emit(format);
        if format == Format::VxlanGbp {
            bytes[2..4].fill(0xff);
        }
        format.needs_ethernet().then_some(Self { bytes })
    }

    /// Completes a copy of `template` for one packet.
    #[inline(always)]
    pub fn fill_from(&mut self, template: &Self, group: u16) {
        let [flags, _, high, low, ..] = template.bytes;
        let field = u16::from_ne_bytes([high, low]) & group.to_be();
        self.bytes[2..4].copy_from_slice(&field.to_ne_bytes());
        if flags & GBP_GROUP == 0 {
            self.bytes[0] = flags | (u8::from(field != 0) * GBP_GROUP);
        }
    }
}

header! {
    /// All that VXLAN over IPv4 puts before a frame.
    pub struct VxlanHeaders {
        pub ethernet: EthernetHeader,
        pub ip: Ipv4Header,
        pub udp: UdpHeader,
        pub vxlan: VxlanHeader,
    }
}

header! {
    /// All that it puts before an IP packet.
    pub struct RoutedVxlanHeaders {
        pub outer: VxlanHeaders,
        pub inner_ethernet: EthernetHeader,
    }
}
