//! LISP control messages (RFC 9301) and their addresses (RFC 8060).
//!
//! Parsing is lenient wherever real peers are loose: reserved bits, unknown LCAFs and trailing
//! bytes are all accepted. Lists are emitted up to the length that their count field can hold.

mod address;
mod auth;
mod digest;
mod encapsulated;
mod reader;
mod record;
mod register;
pub mod reliable;
mod request;
pub mod security;

pub use address::{Address, MacAfi, PathHop, Replica};
pub use auth::{Authentication, sign, verify};
pub use encapsulated::Encapsulated;
pub use record::{Action, LocatorRecord, Prefix, Record};
pub use register::{MapNotify, MapRegister, XtrIdentity};
pub use request::{MapReply, MapRequest};

use reader::Reader;

/// The UDP and TCP port of the control plane.
pub const PORT: u16 = 4342;

const MAP_REQUEST: u8 = 1;
const MAP_REPLY: u8 = 2;
const MAP_REGISTER: u8 = 3;
const MAP_NOTIFY: u8 = 4;
const MAP_NOTIFY_ACK: u8 = 5;
const ENCAPSULATED: u8 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(MapRequest),
    Reply(MapReply),
    Register(MapRegister),
    Notify(MapNotify),
    NotifyAck(MapNotify),
    Encapsulated(Encapsulated),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message ends inside its {0}")]
    Truncated(&'static str),
    #[error("message type {0} is not supported")]
    UnknownType(u8),
    #[error("address family {0} is unknown")]
    UnknownAfi(u16),
    #[error("addresses are nested too deeply")]
    TooDeep,
    #[error("the encapsulated packet is not a whole UDP datagram")]
    InnerPacket,
}

impl Message {
    /// Reads a UDP payload. Authentication is checked apart, by [`verify`].
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let mut reader = Reader::new(bytes);
        let header: [u8; 4] = reader.array("header")?;
        let reader = &mut reader;
        match header[0] >> 4 {
            MAP_REQUEST => MapRequest::parse(header, reader).map(Self::Request),
            MAP_REPLY => MapReply::parse(header, reader).map(Self::Reply),
            MAP_REGISTER => MapRegister::parse(header, reader).map(Self::Register),
            MAP_NOTIFY => MapNotify::parse(header, reader).map(Self::Notify),
            MAP_NOTIFY_ACK => MapNotify::parse(header, reader).map(Self::NotifyAck),
            ENCAPSULATED => Encapsulated::parse(header, reader).map(Self::Encapsulated),
            other => Err(ParseError::UnknownType(other)),
        }
    }

    /// The UDP payload, with any authentication data left zero for [`sign`].
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        match self {
            Self::Request(request) => request.emit(&mut out),
            Self::Reply(reply) => reply.emit(&mut out),
            Self::Register(register) => register.emit(&mut out),
            Self::Notify(notify) => notify.emit(MAP_NOTIFY, &mut out),
            Self::NotifyAck(ack) => ack.emit(MAP_NOTIFY_ACK, &mut out),
            Self::Encapsulated(ecm) => ecm.emit(&mut out),
        }
        out
    }

    /// The UDP payload, authenticated with `key` if it is of a kind that carries an HMAC.
    pub fn to_signed_bytes(&self, key: &[u8]) -> Vec<u8> {
        let mut bytes = self.to_bytes();
        sign(&mut bytes, key);
        bytes
    }
}

fn flag(set: bool, mask: u8) -> u8 {
    if set { mask } else { 0 }
}

/// As many of `items` as a one-byte count can announce, and that count.
fn counted<T>(items: &[T]) -> (u8, &[T]) {
    let count = u8::try_from(items.len()).unwrap_or(u8::MAX);
    (count, &items[..count.into()])
}
