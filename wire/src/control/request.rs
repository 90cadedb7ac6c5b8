//! Map-Request and Map-Reply (RFC 9301 §5.2 and §5.4), with the subscription bits of RFC 9437.

use super::{
    Address, MAP_REPLY, MAP_REQUEST, ParseError, Prefix, Reader, Record, XtrIdentity, counted, flag,
};

const AUTHORITATIVE: u8 = 0x08;
const MAP_DATA: u8 = 0x04;
const PROBE: u8 = 0x02;
const SOLICIT: u8 = 0x01;
const FROM_PITR: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const IDENTITY: u8 = 0x10;
const DONT_REPLY: u8 = 0x20;
const ITR_RLOC_COUNT: u8 = 0x1f;
const SUBSCRIBE: u8 = 0x80;

const REPLY_PROBE: u8 = 0x08;
const REPLY_ECHO_NONCE: u8 = 0x04;
const REPLY_SECURITY: u8 = 0x02;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRequest {
    pub authoritative: bool,
    pub probe: bool,
    /// This is a Solicit-Map-Request.
    pub solicit: bool,
    pub from_pitr: bool,
    /// This request follows a Solicit-Map-Request.
    pub solicited: bool,
    pub dont_reply: bool,
    pub nonce: u64,
    pub source_eid: Address,
    /// Where the reply may go: 1 to 32 addresses.
    pub itr_rlocs: Vec<Address>,
    pub eids: Vec<Prefix>,
    /// The sender's own mapping, which nobody has vouched for.
    pub map_data: Option<Record>,
    /// The sender wants to hear of changes. It is a bit of each EID, and set here if any has it.
    pub subscribe: bool,
    pub identity: Option<XtrIdentity>,
}

impl MapRequest {
    pub(super) fn parse(header: [u8; 4], reader: &mut Reader) -> Result<Self, ParseError> {
        let [first, second, third, count] = header;
        let mut subscribe = false;
        Ok(Self {
            authoritative: first & AUTHORITATIVE != 0,
            probe: first & PROBE != 0,
            solicit: first & SOLICIT != 0,
            from_pitr: second & FROM_PITR != 0,
            solicited: second & SOLICITED != 0,
            dont_reply: third & DONT_REPLY != 0,
            nonce: reader.u64("nonce")?,
            source_eid: Address::parse(reader)?,
            itr_rlocs: reader.repeat((third & ITR_RLOC_COUNT) + 1, Address::parse)?,
            eids: reader.repeat(count, |reader| {
                let [flags] = reader.array("requested EID")?;
                subscribe |= flags & SUBSCRIBE != 0;
                Prefix::parse(reader)
            })?,
            map_data: (first & MAP_DATA != 0).then(|| Record::parse(reader)).transpose()?,
            subscribe,
            identity: (second & IDENTITY != 0).then(|| parse_identity(reader)).flatten(),
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (count, eids) = counted(&self.eids);
        let extra_rlocs = counted(&self.itr_rlocs).0.saturating_sub(1).min(ITR_RLOC_COUNT);
        out.extend([
            MAP_REQUEST << 4
                | flag(self.authoritative, AUTHORITATIVE)
                | flag(self.map_data.is_some(), MAP_DATA)
                | flag(self.probe, PROBE)
                | flag(self.solicit, SOLICIT),
            flag(self.from_pitr, FROM_PITR)
                | flag(self.solicited, SOLICITED)
                | flag(self.identity.is_some(), IDENTITY),
            flag(self.dont_reply, DONT_REPLY) | extra_rlocs,
            count,
        ]);
        out.extend(self.nonce.to_be_bytes());
        self.source_eid.emit(out);
        for index in 0..=usize::from(extra_rlocs) {
            self.itr_rlocs.get(index).unwrap_or(&Address::None).emit(out);
        }
        for eid in eids {
            out.push(flag(self.subscribe, SUBSCRIBE));
            eid.emit(out);
        }
        if let Some(record) = &self.map_data {
            record.emit(out);
        }
        if let Some(identity) = self.identity {
            identity.emit(out);
        }
    }
}

/// lispers.net's lig leaves out the Site-ID, and to older peers the I bit is reserved.
fn parse_identity(reader: &mut Reader) -> Option<XtrIdentity> {
    let xtr_id = u128::from_be_bytes(reader.array("xTR-ID").ok()?);
    Some(XtrIdentity { xtr_id, site_id: reader.u64("Site-ID").unwrap_or(0) })
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapReply {
    pub probe: bool,
    pub echo_nonce: bool,
    pub nonce: u64,
    pub records: Vec<Record>,
    /// LISP-SEC data, for [`super::security`].
    pub security: Option<Vec<u8>>,
}

impl MapReply {
    pub(super) fn parse(header: [u8; 4], reader: &mut Reader) -> Result<Self, ParseError> {
        let [flags, _, _, count] = header;
        Ok(Self {
            probe: flags & REPLY_PROBE != 0,
            echo_nonce: flags & REPLY_ECHO_NONCE != 0,
            nonce: reader.u64("nonce")?,
            records: reader.repeat(count, Record::parse)?,
            security: (flags & REPLY_SECURITY != 0).then(|| reader.rest().to_vec()),
        })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let (count, records) = counted(&self.records);
        let flags = flag(self.probe, REPLY_PROBE)
            | flag(self.echo_nonce, REPLY_ECHO_NONCE)
            | flag(self.security.is_some(), REPLY_SECURITY);
        out.extend([MAP_REPLY << 4 | flags, 0, 0, count]);
        out.extend(self.nonce.to_be_bytes());
        records.iter().for_each(|record| record.emit(out));
        out.extend(self.security.iter().flatten());
    }
}
