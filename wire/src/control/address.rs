//! AFI-encoded addresses, and the LISP Canonical Address Format (RFC 8060).

use std::net::IpAddr;

use super::{ParseError, Reader, flag};
use crate::MacAddr;

const AFI_NONE: u16 = 0;
const AFI_IPV4: u16 = 1;
const AFI_IPV6: u16 = 2;
const AFI_IEEE_802: u16 = MacAfi::Ieee802 as u16;
const AFI_NAME: u16 = 17;
const AFI_LCAF: u16 = 16387;
const AFI_MAC_48: u16 = MacAfi::Mac48 as u16;

const LCAF_LIST: u8 = 1;
const LCAF_INSTANCE: u8 = 2;
const LCAF_MULTICAST: u8 = 9;
const LCAF_PATH: u8 = 10;
const LCAF_SOURCE_DEST: u8 = 12;
const LCAF_REPLICATION: u8 = 13;

const HOP_LOOKUP: u8 = 0x04;
const HOP_PROBE: u8 = 0x02;
const HOP_STRICT: u8 = 0x01;

/// Bounds the parser's recursion.
const MAX_NESTING: u8 = 4;

/// Peers disagree on the address family of a MAC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(u16)]
pub enum MacAfi {
    #[default]
    Ieee802 = 6,
    Mac48 = 16389,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum Address {
    #[default]
    None,
    Ip(IpAddr),
    Mac(MacAfi, MacAddr),
    /// A distinguished name, without its closing zero.
    Name(Vec<u8>),
    List(Vec<Address>),
    Instance {
        iid: u32,
        /// Means nothing unless `address` is `None`, yet some peers insist on 32.
        mask_len: u8,
        address: Box<Address>,
    },
    /// A (source, group) pair.
    Multicast {
        iid: u32,
        source_len: u8,
        group_len: u8,
        source: Box<Address>,
        group: Box<Address>,
    },
    /// A (source, destination) pair.
    SourceDest {
        source_len: u8,
        destination_len: u8,
        source: Box<Address>,
        destination: Box<Address>,
    },
    /// An explicit locator path.
    Path(Vec<PathHop>),
    Replication(Vec<Replica>),
    /// An LCAF that is not understood, kept so that it can be passed on.
    Opaque {
        /// The flags, type and type-specific bytes of its header.
        header: [u8; 3],
        body: Vec<u8>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathHop {
    pub lookup: bool,
    pub probe: bool,
    pub strict: bool,
    pub address: Address,
}

/// One entry of a replication list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Replica {
    pub level: u8,
    pub address: Address,
}

impl Address {
    pub(super) fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        Self::parse_nested(reader, 0)
    }

    fn parse_nested(reader: &mut Reader, depth: u8) -> Result<Self, ParseError> {
        let mac = |reader: &mut Reader| reader.array("MAC address").map(MacAddr);
        Ok(match reader.u16("address family")? {
            AFI_NONE => Self::None,
            AFI_IPV4 => Self::Ip(reader.array::<4>("IPv4 address")?.into()),
            AFI_IPV6 => Self::Ip(reader.array::<16>("IPv6 address")?.into()),
            AFI_IEEE_802 => Self::Mac(MacAfi::Ieee802, mac(reader)?),
            AFI_MAC_48 => Self::Mac(MacAfi::Mac48, mac(reader)?),
            AFI_NAME => {
                let length = reader.rest().iter().take_while(|&&byte| byte != 0).count();
                Self::Name(reader.take(length + 1, "name")?[..length].to_vec())
            }
            AFI_LCAF if depth == MAX_NESTING => return Err(ParseError::TooDeep),
            AFI_LCAF => {
                let [_, header @ ..] = reader.array::<4>("LCAF header")?;
                let length = reader.u16("LCAF header")?;
                let body = reader.take(length.into(), "LCAF")?;
                match Self::parse_lcaf(header, &mut Reader::new(body), depth + 1) {
                    // The LCAF's length lets us step over what is inside it.
                    Ok(None) | Err(ParseError::UnknownAfi(_)) => {
                        Self::Opaque { header, body: body.to_vec() }
                    }
                    Ok(Some(address)) => address,
                    Err(error) => return Err(error),
                }
            }
            other => return Err(ParseError::UnknownAfi(other)),
        })
    }

    fn parse_lcaf(
        [_, kind, specific]: [u8; 3],
        body: &mut Reader,
        depth: u8,
    ) -> Result<Option<Self>, ParseError> {
        let inner = |body: &mut Reader| Self::parse_nested(body, depth);
        Ok(Some(match kind {
            LCAF_LIST => Self::List(body.until_end(inner)?),
            LCAF_INSTANCE => Self::Instance {
                iid: body.u32("instance ID")?,
                mask_len: specific,
                address: Box::new(inner(body)?),
            },
            LCAF_MULTICAST => {
                let iid = body.u32("instance ID")?;
                let [_, _, source_len, group_len] = body.array("multicast info")?;
                let (source, group) = (Box::new(inner(body)?), Box::new(inner(body)?));
                Self::Multicast { iid, source_len, group_len, source, group }
            }
            LCAF_SOURCE_DEST => {
                let [_, _, source_len, destination_len] = body.array("source/destination key")?;
                let (source, destination) = (Box::new(inner(body)?), Box::new(inner(body)?));
                Self::SourceDest { source_len, destination_len, source, destination }
            }
            LCAF_PATH => Self::Path(body.until_end(|body| {
                let [_, flags] = body.array("path hop")?;
                Ok(PathHop {
                    lookup: flags & HOP_LOOKUP != 0,
                    probe: flags & HOP_PROBE != 0,
                    strict: flags & HOP_STRICT != 0,
                    address: inner(body)?,
                })
            })?),
            LCAF_REPLICATION => Self::Replication(body.until_end(|body| {
                let [_, _, _, level] = body.array("replication entry")?;
                Ok(Replica { level, address: inner(body)? })
            })?),
            _ => return Ok(None),
        }))
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let mut plain = |afi: u16, bytes: &[u8]| {
            out.extend(afi.to_be_bytes());
            out.extend(bytes);
        };
        match self {
            Self::None => plain(AFI_NONE, &[]),
            Self::Ip(IpAddr::V4(address)) => plain(AFI_IPV4, &address.octets()),
            Self::Ip(IpAddr::V6(address)) => plain(AFI_IPV6, &address.octets()),
            Self::Mac(afi, mac) => plain(*afi as u16, &mac.0),
            Self::Name(name) => {
                plain(AFI_NAME, name);
                out.push(0);
            }
            Self::List(items) => emit_lcaf([0, LCAF_LIST, 0], out, |out| {
                items.iter().for_each(|item| item.emit(out));
            }),
            Self::Instance { iid, mask_len, address } => {
                emit_lcaf([0, LCAF_INSTANCE, *mask_len], out, |out| {
                    out.extend(iid.to_be_bytes());
                    address.emit(out);
                });
            }
            Self::Multicast { iid, source_len, group_len, source, group } => {
                emit_lcaf([0, LCAF_MULTICAST, 0], out, |out| {
                    out.extend(iid.to_be_bytes());
                    out.extend([0, 0, *source_len, *group_len]);
                    source.emit(out);
                    group.emit(out);
                });
            }
            Self::SourceDest { source_len, destination_len, source, destination } => {
                emit_lcaf([0, LCAF_SOURCE_DEST, 0], out, |out| {
                    out.extend([0, 0, *source_len, *destination_len]);
                    source.emit(out);
                    destination.emit(out);
                });
            }
            Self::Path(hops) => emit_lcaf([0, LCAF_PATH, 0], out, |out| {
                for hop in hops {
                    let flags = flag(hop.lookup, HOP_LOOKUP)
                        | flag(hop.probe, HOP_PROBE)
                        | flag(hop.strict, HOP_STRICT);
                    out.extend([0, flags]);
                    hop.address.emit(out);
                }
            }),
            Self::Replication(replicas) => emit_lcaf([0, LCAF_REPLICATION, 0], out, |out| {
                for replica in replicas {
                    out.extend([0, 0, 0, replica.level]);
                    replica.address.emit(out);
                }
            }),
            Self::Opaque { header, body } => emit_lcaf(*header, out, |out| out.extend(body)),
        }
    }

    /// The IP address that this is, or the first one in its list.
    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Self::Ip(address) => Some(*address),
            // An address beside a path is where the path ends, not a way around it.
            Self::List(_) if self.path().is_some() => None,
            Self::List(items) => items.iter().find_map(Self::ip),
            _ => None,
        }
    }

    /// The MAC address that this is, or the first one in its list.
    pub fn mac(&self) -> Option<MacAddr> {
        match self {
            Self::Mac(_, mac) => Some(*mac),
            Self::List(items) => items.iter().find_map(Self::mac),
            _ => None,
        }
    }

    /// The explicit path that this is, or the first one in its list.
    pub fn path(&self) -> Option<&[PathHop]> {
        match self {
            Self::Path(hops) => Some(hops),
            Self::List(items) => items.iter().find_map(Self::path),
            _ => None,
        }
    }

    /// The replication list that this is, or the first one in its list.
    pub fn replicas(&self) -> Option<&[Replica]> {
        match self {
            Self::Replication(replicas) => Some(replicas),
            Self::List(items) => items.iter().find_map(Self::replicas),
            _ => None,
        }
    }
}

fn emit_lcaf(header: [u8; 3], out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    out.extend(AFI_LCAF.to_be_bytes());
    out.push(0);
    out.extend(header);
    out.extend([0, 0]);
    let start = out.len();
    body(out);
    // A longer body fits in no datagram, so such a message is never sent.
    let length = u16::try_from(out.len() - start).unwrap_or(u16::MAX);
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}
