//! The HMAC of Map-Register, Map-Notify and Map-Notify-Ack.

use std::borrow::Cow;
use std::ops::Range;

use super::digest::Hash;
use super::register::{NOTIFY_IDENTITY, REGISTER_IDENTITY};
use super::{MAP_NOTIFY, MAP_NOTIFY_ACK, MAP_REGISTER, ParseError, Reader, XtrIdentity};

const NONCE: Range<usize> = 4..12;
const DIGEST_AT: usize = 16;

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
    /// The truncated forms, as RFC 9301 §12.5 names them.
    pub const HMAC_SHA_1_96: Self = Self { length: 12, ..Self::HMAC_SHA_1 };
    pub const HMAC_SHA_256_128: Self = Self { length: 16, ..Self::HMAC_SHA_256 };
    /// With a key that is derived for each message.
    pub const HMAC_SHA_256_HKDF: Self = Self { algorithm: 3, ..Self::HMAC_SHA_256_128 };

    /// Whether this is HMAC-SHA-1 or HMAC-SHA-256, whole or truncated as the RFC names it.
    pub fn is_supported(self) -> bool {
        matches!((self.algorithm, self.length), (1, 12 | 20) | (2 | 3, 16 | 32))
    }

    /// The digest in the message that this was read from.
    pub fn digest_in(self, message: &[u8]) -> Option<&[u8]> {
        message.get(self.digest_range())
    }

    fn digest_range(self) -> Range<usize> {
        DIGEST_AT..DIGEST_AT + usize::from(self.length)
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
    if let Some((hash, key, at)) = locate(message, key) {
        hash.sign(&key, message, at);
    }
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
    locate(message, key).is_some_and(|(hash, key, at)| hash.verify(&key, message, at))
}

/// How the digest is made, with which key, and where it lies.
fn locate<'a>(message: &[u8], key: &'a [u8]) -> Option<(Hash, Cow<'a, [u8]>, Range<usize>)> {
    let salt = match message.first()? >> 4 {
        MAP_REGISTER => "Map-Register Authentication",
        MAP_NOTIFY => "Map-Notify Authentication",
        MAP_NOTIFY_ACK => "Map-Notify-Ack Authentication",
        _ => return None,
    };
    let fields = Authentication::parse(&mut Reader::new(message.get(NONCE.end..)?)).ok()?;
    let at = fields.digest_range();
    match fields.algorithm {
        _ if !fields.is_supported() => None,
        1 => Some((Hash::Sha1, key.into(), at)),
        2 => Some((Hash::Sha256, key.into(), at)),
        _ => {
            let derived: [u8; 32] = Hash::Sha256.derive(salt, &[&message[NONCE], key].concat());
            Some((Hash::Sha256, derived.to_vec().into(), at))
        }
    }
}
