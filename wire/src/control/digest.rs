//! HMACs that lie inside the bytes that they cover, and key derivation.

use std::ops::Range;

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::Sha256;

const LONGEST_DIGEST: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hash {
    Sha1,
    Sha256,
}

impl Hash {
    /// Fills `at`, which is no longer than a digest, with the HMAC of `bytes` with that place zero.
    pub fn sign(self, key: &[u8], bytes: &mut [u8], at: Range<usize>) {
        let digest = match self {
            Self::Sha1 => keyed::<Hmac<Sha1>>(key, bytes, &at).finalize().into_bytes().to_vec(),
            Self::Sha256 => keyed::<Hmac<Sha256>>(key, bytes, &at).finalize().into_bytes().to_vec(),
        };
        bytes[at.clone()].copy_from_slice(&digest[..at.len()]);
    }

    pub fn verify(self, key: &[u8], bytes: &[u8], at: Range<usize>) -> bool {
        let digest = &bytes[at.clone()];
        match self {
            Self::Sha1 => keyed::<Hmac<Sha1>>(key, bytes, &at).verify_truncated_left(digest),
            Self::Sha256 => keyed::<Hmac<Sha256>>(key, bytes, &at).verify_truncated_left(digest),
        }
        .is_ok()
    }

    /// HKDF (RFC 5869), with no `info`.
    pub fn derive<const N: usize>(self, salt: &str, material: &[u8]) -> [u8; N] {
        let (salt, mut key) = (Some(salt.as_bytes()), [0; N]);
        match self {
            Self::Sha1 => Hkdf::<Sha1>::new(salt, material).expand(&[], &mut key),
            Self::Sha256 => Hkdf::<Sha256>::new(salt, material).expand(&[], &mut key),
        }
        .expect("a key is far shorter than HKDF's limit");
        key
    }
}

fn keyed<M: Mac + KeyInit>(key: &[u8], bytes: &[u8], digest: &Range<usize>) -> M {
    M::new_from_slice(key)
        .expect("HMAC takes a key of any length")
        .chain_update(&bytes[..digest.start])
        .chain_update(&[0; LONGEST_DIGEST][..digest.len()])
        .chain_update(&bytes[digest.end..])
}
