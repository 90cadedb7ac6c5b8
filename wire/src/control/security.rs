//! LISP-SEC (RFC 9303): a one-time key that protects a Map-Reply.
//!
//! | who | does |
//! |---|---|
//! | ITR | [`protect_request`], and later [`verify_reply`] |
//! | Map-Server | [`Protection::open`] and [`Opened::vouch`], then [`Grant::sign_reply`] or [`Grant::for_etr`] |
//! | ETR | [`Grant::from_map_server`] and [`Grant::sign_reply`] |
//!
//! The RFC gives HKDF no salt and no `info`, so both are empty here.

use std::fmt;

use aes_kw::{KeyInit, KwAes128};

use super::digest::Hash;
use super::{MapReply, Message, ParseError, Prefix, Reader, counted, flag};

const FIELD: &str = "LISP-SEC data";
const DATA_TYPE: u8 = 1;
const NULL_WRAP: u8 = 1;
const AES_WRAP: u8 = 2;
const ETR_CANT_SIGN: u8 = 0x80;

/// The preamble and the key.
const WRAPPED_LEN: usize = 24;
/// Each part of the data starts with its length, which counts itself, and two more bytes.
const PART_HEADER_LEN: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OneTimeKey(pub [u8; 16]);

impl fmt::Debug for OneTimeKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<one-time key>")
    }
}

/// What an ITR shares with its resolver, or a Map-Server with an ETR.
#[derive(Clone, Copy)]
pub struct SharedKey<'a> {
    pub id: u8,
    pub secret: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SecurityError {
    #[error("it has no LISP-SEC data")]
    Unprotected,
    #[error("its LISP-SEC data is malformed")]
    Malformed,
    #[error("its LISP-SEC data uses another algorithm")]
    Algorithm,
    #[error("its one-time key is not encrypted")]
    ClearKey,
    #[error("its one-time key was encrypted with another key")]
    WrongKey,
    #[error("the Map-Server's HMAC over its EIDs is wrong")]
    EidDigest,
    #[error("the HMAC over the whole reply is wrong")]
    PacketDigest,
}

impl From<ParseError> for SecurityError {
    fn from(_: ParseError) -> Self {
        Self::Malformed
    }
}

/// The data of an ECM that carries the Map-Request with `nonce`. It asks for SHA-256 throughout.
pub fn protect_request(otk: OneTimeKey, nonce: u64, key: SharedKey) -> Vec<u8> {
    let eid_data = part(number_of(Hash::Sha256), &[]);
    emit_protection(Hash::Sha256, otk, nonce, key, &eid_data)
}

/// What the Map-Server has signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vouched {
    /// The reply's records count only within these.
    pub prefixes: Vec<Prefix>,
    /// An ETR of these prefixes has no LISP-SEC, so a plain request might learn more.
    pub etr_cant_sign: bool,
}

/// Checks a whole Map-Reply to a request that [`protect_request`] gave `otk`.
pub fn verify_reply(datagram: &[u8], otk: OneTimeKey) -> Result<Vouched, SecurityError> {
    let Message::Reply(MapReply { security: Some(data), .. }) = Message::parse(datagram)? else {
        return Err(SecurityError::Unprotected);
    };
    let mut reader = Reader::new(&data);
    let [kind, ..] = reader.array::<4>(FIELD)?;
    let (eid_part, packet_part) = (Part::parse(&mut reader)?, Part::parse(&mut reader)?);
    let mut fields = Reader::new(eid_part.body());
    let [count, flags] = fields.array(FIELD)?;
    let algorithms = [eid_part.number, fields.u16(FIELD)?, packet_part.number];
    let prefixes = fields.repeat(count, |fields| {
        fields.take(1, FIELD)?;
        Prefix::parse(fields)
    })?;
    let hash = Hash::Sha256;
    if algorithms != [number_of(hash); 3] {
        return Err(SecurityError::Algorithm);
    }
    let lengths = [fields.rest().len(), packet_part.body().len()];
    if kind != DATA_TYPE || lengths.iter().any(|length| !matches!(length, 16 | 32)) {
        return Err(SecurityError::Malformed);
    }
    let ends_with_digest = |key: OneTimeKey, bytes: &[u8], length: usize| {
        hash.verify(&key.0, bytes, bytes.len() - length..bytes.len())
    };
    if !ends_with_digest(otk, eid_part.whole, lengths[0]) {
        return Err(SecurityError::EidDigest);
    }
    let signed = &datagram[..datagram.len() - reader.rest().len()];
    if !ends_with_digest(map_server_key(hash, otk), signed, lengths[1]) {
        return Err(SecurityError::PacketDigest);
    }
    Ok(Vouched { prefixes, etr_cant_sign: flags & ETR_CANT_SIGN != 0 })
}

/// The data of a received ECM.
pub struct Protection<'a> {
    pub key_id: u8,
    wrap: u8,
    wrapped: &'a [u8; WRAPPED_LEN],
    hmac: Hash,
    eid_part: Part<'a>,
}

impl<'a> Protection<'a> {
    pub fn parse(data: &'a [u8]) -> Result<Self, SecurityError> {
        let mut reader = Reader::new(data);
        let [DATA_TYPE, _] = reader.array(FIELD)? else { return Err(SecurityError::Malformed) };
        let hmac = hash_numbered(reader.u16(FIELD)?);
        let key_part = Part::parse(&mut reader)?;
        let [key_id, wrap] = key_part.number.to_be_bytes();
        let wrapped = key_part.body().try_into().map_err(|_| SecurityError::Malformed)?;
        Ok(Self { key_id, wrap, wrapped, hmac, eid_part: Part::parse(&mut reader)? })
    }

    /// Decrypts the one-time key of the request with `nonce`.
    pub fn open(&self, nonce: u64, secret: &[u8]) -> Result<Opened, SecurityError> {
        match self.wrap {
            AES_WRAP => {
                let mut otk = [0; 16];
                let unwrapped = wrapper(nonce, secret).unwrap_key(self.wrapped, &mut otk);
                unwrapped.map_err(|_| SecurityError::WrongKey)?;
                Ok(self.opened(otk))
            }
            NULL_WRAP => Err(SecurityError::ClearKey),
            _ => Err(SecurityError::Algorithm),
        }
    }

    /// Takes a one-time key that was sent in clear, which the RFC allows only inside DTLS.
    pub fn open_clear(&self) -> Option<Opened> {
        let otk = self.wrapped.last_chunk().filter(|_| self.wrap == NULL_WRAP)?;
        Some(self.opened(*otk))
    }

    fn opened(&self, otk: [u8; 16]) -> Opened {
        Opened { otk: OneTimeKey(otk), hmac: self.hmac, kdf: hash_numbered(self.eid_part.number) }
    }
}

/// A request's one-time key, and the algorithms for its reply.
#[derive(Clone, Copy, Debug)]
pub struct Opened {
    otk: OneTimeKey,
    hmac: Hash,
    kdf: Hash,
}

impl Opened {
    /// The Map-Server's step: signs the prefixes that the reply may speak of.
    pub fn vouch(self, prefixes: &[Prefix], etr_cant_sign: bool) -> Grant {
        let Self { otk, hmac, kdf } = self;
        let (count, prefixes) = counted(prefixes);
        let mut body = vec![count, flag(etr_cant_sign, ETR_CANT_SIGN)];
        body.extend(number_of(hmac).to_be_bytes());
        for prefix in prefixes {
            body.push(0);
            prefix.emit(&mut body);
        }
        body.resize(body.len() + digest_len(hmac), 0);
        let mut eid_data = part(number_of(kdf), &body);
        sign_at_end(hmac, otk, &mut eid_data);
        Grant { otk: map_server_key(kdf, otk), hmac, eid_data }
    }
}

/// The right to answer one request for some prefixes.
#[derive(Clone, Debug)]
pub struct Grant {
    otk: OneTimeKey,
    hmac: Hash,
    eid_data: Vec<u8>,
}

impl Grant {
    /// The data of the ECM that passes the request with `nonce` on to an ETR.
    pub fn for_etr(&self, nonce: u64, key: SharedKey) -> Vec<u8> {
        emit_protection(self.hmac, self.otk, nonce, key, &self.eid_data)
    }

    /// The ETR's step: reads what [`Self::for_etr`] wrote.
    pub fn from_map_server(data: &[u8], nonce: u64, secret: &[u8]) -> Result<Self, SecurityError> {
        let protection = Protection::parse(data)?;
        let Opened { otk, hmac, .. } = protection.open(nonce, secret)?;
        Ok(Self { otk, hmac, eid_data: protection.eid_part.whole.to_vec() })
    }

    /// The UDP payload of `reply`, protected.
    pub fn sign_reply(&self, reply: MapReply) -> Vec<u8> {
        let packet_data = part(number_of(self.hmac), &vec![0; digest_len(self.hmac)]);
        let security = Some([&[DATA_TYPE, 0, 0, 0], &self.eid_data[..], &packet_data].concat());
        let mut bytes = Message::Reply(MapReply { security, ..reply }).to_bytes();
        sign_at_end(self.hmac, self.otk, &mut bytes);
        bytes
    }
}

/// The OTK-AD, EID-AD or PKT-AD.
struct Part<'a> {
    /// The two bytes after the length, which name algorithms.
    number: u16,
    whole: &'a [u8],
}

impl<'a> Part<'a> {
    fn parse(reader: &mut Reader<'a>) -> Result<Self, ParseError> {
        let length = Reader::new(reader.rest()).u16(FIELD)?;
        let whole = reader.take(length.into(), FIELD)?;
        let [_, _, number @ ..] = Reader::new(whole).array::<PART_HEADER_LEN>(FIELD)?;
        Ok(Self { number: u16::from_be_bytes(number), whole })
    }

    fn body(&self) -> &'a [u8] {
        &self.whole[PART_HEADER_LEN..]
    }
}

fn part(number: u16, body: &[u8]) -> Vec<u8> {
    // A longer one fits in no datagram.
    let length = u16::try_from(PART_HEADER_LEN + body.len()).unwrap_or(u16::MAX);
    [&length.to_be_bytes(), &number.to_be_bytes(), body].concat()
}

fn emit_protection(
    hmac: Hash,
    otk: OneTimeKey,
    nonce: u64,
    key: SharedKey,
    eid_data: &[u8],
) -> Vec<u8> {
    let mut wrapped = [0; WRAPPED_LEN];
    wrapper(nonce, key.secret).wrap_key(&otk.0, &mut wrapped).expect("the sizes are fixed");
    let key_data = part(u16::from_be_bytes([key.id, AES_WRAP]), &wrapped);
    [&[DATA_TYPE, 0], &number_of(hmac).to_be_bytes(), &key_data[..], eid_data].concat()
}

/// RFC 9303 §6.5.
fn wrapper(nonce: u64, secret: &[u8]) -> KwAes128 {
    let material = [&nonce.to_be_bytes()[..], b"OTK-Key-Wrap", secret].concat();
    KwAes128::new(&Hash::Sha256.derive::<16>("", &material).into())
}

fn map_server_key(kdf: Hash, itr_key: OneTimeKey) -> OneTimeKey {
    OneTimeKey(kdf.derive("", &itr_key.0))
}

fn sign_at_end(hmac: Hash, key: OneTimeKey, bytes: &mut [u8]) {
    hmac.sign(&key.0, bytes, bytes.len() - digest_len(hmac)..bytes.len());
}

/// HMACs and KDFs are numbered alike. No preference, or an unknown one, gets SHA-256.
fn hash_numbered(number: u16) -> Hash {
    if number == number_of(Hash::Sha1) { Hash::Sha1 } else { Hash::Sha256 }
}

fn number_of(hash: Hash) -> u16 {
    match hash {
        Hash::Sha1 => 1,
        Hash::Sha256 => 2,
    }
}

fn digest_len(hmac: Hash) -> usize {
    match hmac {
        Hash::Sha1 => 12,
        Hash::Sha256 => 16,
    }
}
