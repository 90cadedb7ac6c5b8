//! Registration over TCP (draft-kouvelas-lisp-map-server-reliable-transport).

use super::{ParseError, Prefix, Reader, Record, XtrIdentity, flag};

const ERROR: u16 = 16;
const REGISTRATION: u16 = 17;
const ACK: u16 = 18;
const REJECTION: u16 = 19;
const REFRESH: u16 = 20;
const MAPPING: u16 = 21;

// The scopes of a Refresh.
pub const EVERYTHING: u8 = 0;
pub const ONE_INSTANCE: u8 = 1;
/// Within one instance.
pub const ONE_FAMILY: u8 = 2;
pub const INSIDE_PREFIX: u8 = 3;
pub const ONE_PREFIX: u8 = 4;

const REJECTED_ONLY: u8 = 0x80;

const HEADER_LEN: usize = 8;
const END_MARKER: [u8; 4] = [0x9f, 0xac, 0xad, 0xe9];
const OVERHEAD: usize = HEADER_LEN + END_MARKER.len();

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// Counts up from 0 in each direction. Answers do not echo it.
    pub id: u32,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// The peer could not use our message with this type, length and ID.
    Error {
        code: u8,
        kind: u16,
        length: u16,
        id: u32,
        data: Vec<u8>,
    },
    /// A whole Map-Register with one record, kept as bytes for the sake of its HMAC.
    Registration(Vec<u8>),
    Ack(Prefix),
    Rejection {
        reason: Reason,
        prefix: Prefix,
    },
    /// Register again what `scope` and `prefix` name.
    Refresh {
        scope: u8,
        rejected_only: bool,
        prefix: Option<Prefix>,
    },
    /// A mapping as the server now has it.
    Mapping {
        identity: XtrIdentity,
        record: Record,
    },
    /// An unknown type, or a body that cannot be read. The stream goes on after it.
    Other {
        kind: u16,
        data: Vec<u8>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub u8);

impl Reason {
    pub const NOT_A_SITE_PREFIX: Self = Self(1);
    pub const AUTHENTICATION: Self = Self(2);
    pub const LOCATORS: Self = Self(3);
    pub const OTHER: Self = Self(4);
}

/// The stream has lost its framing, and must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FramingError {
    #[error("a message has length {0}, which is less than its framing")]
    TooShort(u16),
    #[error("a message does not close with the end marker")]
    NoEndMarker,
}

impl Frame {
    /// A body too long for the length field is cut short, so that the stream stays framed.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut data = Vec::with_capacity(128);
        let kind = self.body.emit(&mut data);
        data.truncate(usize::from(u16::MAX) - OVERHEAD);
        let length = (data.len() + OVERHEAD) as u16;
        [&kind.to_be_bytes()[..], &length.to_be_bytes(), &self.id.to_be_bytes(), &data, &END_MARKER]
            .concat()
    }
}

impl Body {
    fn parse(kind: u16, reader: &mut Reader) -> Result<Option<Self>, ParseError> {
        const FIELD: &str = "body";
        Ok(Some(match kind {
            ERROR => Self::Error {
                code: reader.array::<4>(FIELD)?[0],
                kind: reader.u16(FIELD)?,
                length: reader.u16(FIELD)?,
                id: reader.u32(FIELD)?,
                data: reader.rest().to_vec(),
            },
            REGISTRATION => Self::Registration(reader.rest().to_vec()),
            ACK => Self::Ack(Prefix::parse(reader)?),
            REJECTION => Self::Rejection {
                reason: Reason(reader.array::<3>(FIELD)?[0]),
                prefix: Prefix::parse(reader)?,
            },
            REFRESH => {
                let [scope, flags, _] = reader.array(FIELD)?;
                let prefix = (!reader.rest().is_empty()).then(|| Prefix::parse(reader));
                let rejected_only = flags & REJECTED_ONLY != 0;
                Self::Refresh { scope, rejected_only, prefix: prefix.transpose()? }
            }
            MAPPING => Self::Mapping {
                identity: XtrIdentity::parse(reader)?,
                record: Record::parse(reader)?,
            },
            _ => return Ok(None),
        }))
    }

    /// Returns the type.
    fn emit(&self, out: &mut Vec<u8>) -> u16 {
        match self {
            Self::Error { code, kind, length, id, data } => {
                out.extend([*code, 0, 0, 0]);
                out.extend(kind.to_be_bytes());
                out.extend(length.to_be_bytes());
                out.extend(id.to_be_bytes());
                out.extend(data);
                ERROR
            }
            Self::Registration(register) => {
                out.extend(register);
                REGISTRATION
            }
            Self::Ack(prefix) => {
                prefix.emit(out);
                ACK
            }
            Self::Rejection { reason, prefix } => {
                out.extend([reason.0, 0, 0]);
                prefix.emit(out);
                REJECTION
            }
            Self::Refresh { scope, rejected_only, prefix } => {
                out.extend([*scope, flag(*rejected_only, REJECTED_ONLY), 0]);
                prefix.iter().for_each(|prefix| prefix.emit(out));
                REFRESH
            }
            Self::Mapping { identity, record } => {
                identity.emit(out);
                record.emit(out);
                MAPPING
            }
            Self::Other { kind, data } => {
                out.extend(data);
                *kind
            }
        }
    }
}

/// Cuts a stream into frames. If they are all taken after each push, it keeps under 64 KiB.
#[derive(Debug, Default)]
pub struct Deframer {
    buffer: Vec<u8>,
    taken: usize,
}

impl Deframer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.taken));
        self.buffer.extend(bytes);
    }

    /// `None` until a whole frame has come.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, FramingError> {
        let waiting = &self.buffer[self.taken..];
        let Some(&[k0, k1, l0, l1, id @ ..]) = waiting.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let (kind, length) = (u16::from_be_bytes([k0, k1]), u16::from_be_bytes([l0, l1]));
        if usize::from(length) < OVERHEAD {
            return Err(FramingError::TooShort(length));
        }
        let Some(rest) = waiting.get(HEADER_LEN..length.into()) else { return Ok(None) };
        let data = rest.strip_suffix(&END_MARKER).ok_or(FramingError::NoEndMarker)?;
        let body = Body::parse(kind, &mut Reader::new(data)).ok().flatten();
        let body = body.unwrap_or_else(|| Body::Other { kind, data: data.to_vec() });
        self.taken += usize::from(length);
        Ok(Some(Frame { id: u32::from_be_bytes(id), body }))
    }
}
