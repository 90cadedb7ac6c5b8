//! Nexthop objects, which routes name by id. `netlink-packet-route` has no messages for them.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use ahash::AHashMap;
use netlink_packet_core::{
    DecodeError, DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
    NlasIterator, parse_ip, parse_u32,
};

use super::Netlink;

const RTM_GETNEXTHOP: u16 = 106;
/// `RTM_NEWNEXTHOPBUCKET` and `RTM_DELNEXTHOPBUCKET`.
pub(super) const BUCKET_MESSAGES: [u16; 2] = [116, 117];
/// `struct nhmsg`, which is all zeros in a request.
const HEADER_LEN: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;

/// One of a route's next hops, wherever the kernel keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Hop {
    pub interface_index: u32,
    pub gateway: Option<IpAddr>,
    pub weight: u16,
}

/// The objects that were read during one pass over routes, many of which share each. It hears of
/// no changes, so it must not outlive the pass.
#[derive(Default)]
pub struct Nexthops(AHashMap<u32, Nexthop>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Nexthop {
    id: u32,
    /// A group has none, and neither has a blackhole.
    interface_index: Option<u32>,
    gateway: Option<IpAddr>,
    /// Each one's id and weight. The kernel allows no group among them.
    members: Vec<(u32, u16)>,
}

impl Netlink {
    /// `None` if the object or one of its members has just been deleted.
    pub(super) fn hops(&mut self, id: u32, known: &mut Nexthops) -> io::Result<Option<Vec<Hop>>> {
        let Some(object) = self.nexthop(id, known)? else { return Ok(None) };
        let members = if object.members.is_empty() { vec![(id, 1)] } else { object.members };
        let mut hops = Vec::new();
        for (id, weight) in members {
            let Some(Nexthop { interface_index, gateway, .. }) = self.nexthop(id, known)? else {
                return Ok(None);
            };
            hops.extend(interface_index.map(|interface_index| Hop {
                interface_index,
                gateway,
                weight,
            }));
        }
        Ok(Some(hops))
    }

    fn nexthop(&mut self, id: u32, known: &mut Nexthops) -> io::Result<Option<Nexthop>> {
        if let Some(object) = known.0.get(&id) {
            return Ok(Some(object.clone()));
        }
        match self.request(Nexthop { id, ..Nexthop::default() }, 0).map(|mut all| all.pop()) {
            Ok(Some(object)) => Ok(Some(known.0.entry(id).or_insert(object).clone())),
            Ok(None) => Err(io::Error::other(format!("nexthop {id} cannot be read"))),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}

impl Nexthop {
    fn id_attribute(&self) -> DefaultNla {
        DefaultNla::new(NHA_ID, self.id.to_ne_bytes().into())
    }
}

/// As the question for the object with this id.
impl NetlinkSerializable for Nexthop {
    fn message_type(&self) -> u16 {
        RTM_GETNEXTHOP
    }

    fn buffer_len(&self) -> usize {
        HEADER_LEN + self.id_attribute().buffer_len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        let (header, attributes) = buffer.split_at_mut(HEADER_LEN);
        header.fill(0);
        self.id_attribute().emit(attributes);
    }
}

impl NetlinkDeserializable for Nexthop {
    type Error = DecodeError;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        let (mut object, mut is_blackhole) = (Self::default(), false);
        for attribute in NlasIterator::new(payload.get(HEADER_LEN..).ok_or("it has no header")?) {
            let attribute = attribute?;
            let value = attribute.value();
            match attribute.kind() {
                NHA_ID => object.id = parse_u32(value)?,
                NHA_GROUP => object.members = value.as_chunks().0.iter().map(member).collect(),
                NHA_BLACKHOLE => is_blackhole = true,
                NHA_OIF => object.interface_index = Some(parse_u32(value)?),
                NHA_GATEWAY => object.gateway = Some(parse_ip(value)?),
                _ => {}
            }
        }
        object.interface_index.take_if(|_| is_blackhole);
        Ok(object)
    }
}

/// `struct nexthop_grp`. It holds the weight less one, whose high byte came with Linux 6.12.
fn member(&[a, b, c, d, low, high, _, _]: &[u8; 8]) -> (u32, u16) {
    (u32::from_ne_bytes([a, b, c, d]), u16::from_le_bytes([low, high]).saturating_add(1))
}

#[cfg(all(test, target_endian = "little"))]
mod tests {
    use super::*;

    fn read(hex: &str) -> Result<Nexthop, DecodeError> {
        Nexthop::deserialize(&NetlinkHeader::default(), &hex::decode(hex.replace(' ', "")).unwrap())
    }

    #[test]
    fn a_weight_may_have_sixteen_bits() {
        let group = read(
            "0000000000000000 080001000a000000 0600030000000000 \
             14000200 0100000000000000 02000000e7030000",
        );
        assert_eq!(group.unwrap().members, [(1, 1), (2, 1000)]);
    }

    #[test]
    fn a_damaged_object_is_an_error() {
        for hex in
            ["0200", "0200000000000000 0c00010001000000", "0200000000000000 07000600c0000200"]
        {
            assert!(read(hex).is_err(), "{hex}");
        }
    }
}
