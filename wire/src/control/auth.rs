//! The HMAC of Map-Register, Map-Notify and Map-Notify-Ack.

use std::ops::Range;

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::Sha256;

use super::register::{NOTIFY_IDENTITY, REGISTER_IDENTITY};
use super::{MAP_NOTIFY, MAP_NOTIFY_ACK, MAP_REGISTER, ParseError, Reader, XtrIdentity};

/// The header and the nonce come first.
const FIELDS_AT: usize = 12;
const DIGEST_AT: usize = 16;
const LONGEST_DIGEST: usize = 32;

/// How a message is authenticated. The digest itself stays in the message's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Authentication {
    pub key_id: u8,
    pub algorithm: u8,
    pub length: u16,
}

impl Authentication {
    /// Whole digests: the RFC's names imply truncation, which no known peer accepts.
    pub const HMAC_SHA_1: Self = Self { key_id: 0, algorithm: 1, length: 20 };
    pub const HMAC_SHA_256: Self = Self { key_id: 0, algorithm: 2, length: 32 };

    /// Whether this is HMAC-SHA-1 or HMAC-SHA-256, whole or truncated as the RFC names it.
    pub fn is_supported(self) -> bool {
        matches!((self.algorithm, self.length), (1, 12 | 20) | (2, 16 | 32))
    }

    pub(super) fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        let [key_id, algorithm] = reader.array("authentication data")?;
        let length = reader.u16("authentication data")?;
        reader.take(length.into(), "authentication data")?;
        Ok(Self { key_id, algorithm, length })
    }

    pub(super) fn emit(self, out: &mut Vec<u8>) {
        out.extend([self.key_id, self.algorithm]);
        out.extend(self.length.to_be_bytes());
        out.resize(out.len() + usize::from(self.length), 0);
    }
}

/// Fills in the digest of an emitted message. One without a supported algorithm is left alone.
pub fn sign(message: &mut [u8], key: &[u8]) {
    let Some((sha_1, at)) = locate(message) else { return };
    let digest = if sha_1 {
        keyed::<Hmac<Sha1>>(message, &at, key).finalize().into_bytes().to_vec()
    } else {
        keyed::<Hmac<Sha256>>(message, &at, key).finalize().into_bytes().to_vec()
    };
    message[at.clone()].copy_from_slice(&digest[..at.len()]);
}

/// Whether a received datagram was authenticated with `key`.
///
/// Known peers hash the whole datagram. RFC 9301 stops before the xTR-ID, so that passes too.
pub fn verify(message: &[u8], key: &[u8]) -> bool {
    let identity = match message.first() {
        Some(first) if first >> 4 == MAP_REGISTER => first & REGISTER_IDENTITY,
        Some(first) => first & NOTIFY_IDENTITY,
        None => 0,
    };
    let before_identity = &message[..message.len().saturating_sub(XtrIdentity::WIRE_LEN)];
    verify_whole(message, key) || identity != 0 && verify_whole(before_identity, key)
}

fn verify_whole(message: &[u8], key: &[u8]) -> bool {
    let Some((sha_1, at)) = locate(message) else { return false };
    let digest = &message[at.clone()];
    if sha_1 {
        keyed::<Hmac<Sha1>>(message, &at, key).verify_truncated_left(digest).is_ok()
    } else {
        keyed::<Hmac<Sha256>>(message, &at, key).verify_truncated_left(digest).is_ok()
    }
}

/// Whether the digest is SHA-1 rather than SHA-256, and where it lies.
fn locate(message: &[u8]) -> Option<(bool, Range<usize>)> {
    let signed = matches!(message.first()? >> 4, MAP_REGISTER | MAP_NOTIFY | MAP_NOTIFY_ACK);
    let fields = Authentication::parse(&mut Reader::new(message.get(FIELDS_AT..)?)).ok()?;
    let sha_1 = fields.algorithm == Authentication::HMAC_SHA_1.algorithm;
    (signed && fields.is_supported())
        .then_some((sha_1, DIGEST_AT..DIGEST_AT + usize::from(fields.length)))
}

fn keyed<M: Mac + KeyInit>(message: &[u8], digest: &Range<usize>, key: &[u8]) -> M {
    M::new_from_slice(key)
        .expect("HMAC takes a key of any length")
        .chain_update(&message[..digest.start])
        .chain_update(&[0; LONGEST_DIGEST][..digest.len()])
        .chain_update(&message[digest.end..])
}
