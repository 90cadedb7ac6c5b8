//! Map-Register, Map-Notify and Map-Notify-Ack (RFC 9301 §5.6 and §5.7).

use super::{Authentication, MAP_REGISTER, ParseError, Reader, Record, counted, flag};

const PROXY_REPLY: u8 = 0x08;
const SECURITY_CAPABLE: u8 = 0x04;
pub(super) const REGISTER_IDENTITY: u8 = 0x02;
const TTL_IS_TIMEOUT: u8 = 0x08;
const MERGE: u8 = 0x04;
const WANT_NOTIFY: u8 = 0x01;

/// Reserved in the RFC, but in common use.
pub(super) const NOTIFY_IDENTITY: u8 = 0x08;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XtrIdentity {
    pub xtr_id: u128,
    pub site_id: u64,
}

impl XtrIdentity {
    pub(super) const WIRE_LEN: usize = 24;

    pub(super) fn parse(reader: &mut Reader) -> Result<Self, ParseError> {
        let xtr_id = u128::from_be_bytes(reader.array("xTR-ID")?);
        Ok(Self { xtr_id, site_id: reader.u64("Site-ID")? })
    }

    pub(super) fn emit(self, out: &mut Vec<u8>) {
        out.extend(self.xtr_id.to_be_bytes());
        out.extend(self.site_id.to_be_bytes());
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRegister {
    pub proxy_reply: bool,
    pub security_capable: bool,
    /// The server should expire the registration by the record's TTL.
    pub ttl_is_timeout: bool,
    pub merge: bool,
    pub want_notify: bool,
    pub nonce: u64,
    pub authentication: Authentication,
    pub records: Vec<Record>,
    pub identity: Option<XtrIdentity>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapNotify {
    pub nonce: u64,
    pub authentication: Authentication,
    pub records: Vec<Record>,
    pub identity: Option<XtrIdentity>,
}

impl MapRegister {
    /// An xTR-ID of 0 names nobody.
    pub fn xtr_id(&self) -> Option<u128> {
        self.identity.map(|identity| identity.xtr_id).filter(|&id| id != 0)
    }

    pub(super) fn parse(header: [u8; 4], reader: &mut Reader) -> Result<Self, ParseError> {
        let [first, _, third, count] = header;
        let MapNotify { nonce, authentication, records, identity } =
            parse_body(count, first & REGISTER_IDENTITY != 0, reader)?;
        Ok(Self {
            proxy_reply: first & PROXY_REPLY != 0,
            security_capable: first & SECURITY_CAPABLE != 0,
            ttl_is_timeout: third & TTL_IS_TIMEOUT != 0,
            merge: third & MERGE != 0,
            want_notify: third & WANT_NOTIFY != 0,
            nonce,
            authentication,
            records,
            identity,
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        out.extend([
            MAP_REGISTER << 4
                | flag(self.proxy_reply, PROXY_REPLY)
                | flag(self.security_capable, SECURITY_CAPABLE)
                | flag(self.identity.is_some(), REGISTER_IDENTITY),
            0,
            flag(self.ttl_is_timeout, TTL_IS_TIMEOUT)
                | flag(self.merge, MERGE)
                | flag(self.want_notify, WANT_NOTIFY),
        ]);
        emit_body(self.nonce, self.authentication, &self.records, self.identity, out);
    }
}

impl MapNotify {
    pub(super) fn parse(header: [u8; 4], reader: &mut Reader) -> Result<Self, ParseError> {
        let [flags, _, _, count] = header;
        parse_body(count, flags & NOTIFY_IDENTITY != 0, reader)
    }

    pub(super) fn emit(&self, kind: u8, out: &mut Vec<u8>) {
        out.extend([kind << 4 | flag(self.identity.is_some(), NOTIFY_IDENTITY), 0, 0]);
        emit_body(self.nonce, self.authentication, &self.records, self.identity, out);
    }
}

fn parse_body(count: u8, identified: bool, reader: &mut Reader) -> Result<MapNotify, ParseError> {
    Ok(MapNotify {
        nonce: reader.u64("nonce")?,
        authentication: Authentication::parse(reader)?,
        records: reader.repeat(count, Record::parse)?,
        identity: identified.then(|| XtrIdentity::parse(reader)).transpose()?,
    })
}

/// Everything from the record count on.
fn emit_body(
    nonce: u64,
    authentication: Authentication,
    records: &[Record],
    identity: Option<XtrIdentity>,
    out: &mut Vec<u8>,
) {
    let (count, records) = counted(records);
    out.push(count);
    out.extend(nonce.to_be_bytes());
    authentication.emit(out);
    records.iter().for_each(|record| record.emit(out));
    if let Some(identity) = identity {
        identity.emit(out);
    }
}
