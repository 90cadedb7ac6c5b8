//! The Encapsulated Control Message (RFC 9301 §5.8).

use std::net::SocketAddr;

use super::{ENCAPSULATED, ParseError, Reader, flag};
use crate::ip::{parse_udp_datagram, udp_datagram};

const SECURITY: u8 = 0x08;
const WANT_REFERRAL: u8 = 0x04;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Encapsulated {
    pub want_referral: bool,
    /// LISP-SEC data, for [`super::security`].
    pub security: Option<Vec<u8>>,
    /// The inner addresses may be EIDs: only the source's port says where a reply goes.
    pub source: SocketAddr,
    /// Of the same family as `source`.
    pub destination: SocketAddr,
    /// The inner control message.
    pub payload: Vec<u8>,
}

impl Encapsulated {
    pub(super) fn parse([flags, ..]: [u8; 4], reader: &mut Reader) -> Result<Self, ParseError> {
        let security = (flags & SECURITY != 0).then(|| take_security(reader)).transpose()?;
        let (source, destination, payload) =
            parse_udp_datagram(reader.rest()).ok_or(ParseError::InnerPacket)?;
        let want_referral = flags & WANT_REFERRAL != 0;
        Ok(Self { want_referral, security, source, destination, payload: payload.to_vec() })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let flags =
            flag(self.security.is_some(), SECURITY) | flag(self.want_referral, WANT_REFERRAL);
        out.extend([ENCAPSULATED << 4 | flags, 0, 0, 0]);
        out.extend(self.security.iter().flatten());
        out.extend(udp_datagram(self.source, self.destination, &self.payload).unwrap_or_default());
    }
}

/// RFC 9303 §6.1: four bytes, then the one-time key and the EID data, each of which starts with
/// a length that counts itself.
fn take_security(reader: &mut Reader) -> Result<Vec<u8>, ParseError> {
    const FIELD: &str = "LISP-SEC data";
    let start = reader.rest();
    reader.take(4, FIELD)?;
    for _ in 0..2 {
        let length = reader.u16(FIELD)?;
        reader.take(length.saturating_sub(2).into(), FIELD)?;
    }
    Ok(start[..start.len() - reader.rest().len()].to_vec())
}
