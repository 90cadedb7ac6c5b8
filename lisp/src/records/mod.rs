//! The model's EIDs, locators and mappings, to and from their wire form.

mod eids;
mod locators;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use xtr_model::Eid;
use xtr_wire::control::{Address, MacAfi, MapRequest, Prefix, Record};

pub use eids::*;
pub use locators::*;

/// With all headers, a message then fits IPv6's least MTU of 1,280 bytes.
pub const RECORD_BYTES_PER_MESSAGE: usize = 1150;
const LONGEST_TTL_MINUTES: u32 = 1440;

/// How long an ITR keeps a record with this TTL, at most.
pub fn cache_lifetime(ttl_minutes: u32) -> Duration {
    Duration::from_mins(ttl_minutes.min(LONGEST_TTL_MINUTES).into())
}

/// A Solicit-Map-Request that tells its receiver to look `changed` up again.
pub fn solicitation(changed: Eid, from: IpAddr, nonce: u64, mac_afi: MacAfi) -> MapRequest {
    let eid = encode_eid(changed, mac_afi);
    MapRequest {
        solicit: true,
        nonce,
        source_eid: eid.address.clone(),
        itr_rlocs: vec![Address::Ip(from)],
        eids: vec![eid],
        ..MapRequest::default()
    }
}

/// Cuts each record of a LISP-SEC reply down to what the Map-Server vouched for, and drops those
/// that lie outside it (RFC 9303 §6.9).
pub fn keep_vouched(records: Vec<Record>, vouched: &[Prefix]) -> Vec<Record> {
    let allowed: Vec<_> =
        vouched.iter().filter_map(|prefix| Some((decode_eid(prefix)?, prefix))).collect();
    let mut kept = Vec::new();
    for record in records {
        let Some(claimed) = decode_eid(&record.eid) else { continue };
        if allowed.iter().any(|(eid, _)| eid.covers(&claimed)) {
            kept.push(record);
        } else if let Some(&(_, part)) = allowed.iter().find(|(eid, _)| claimed.covers(eid)) {
            kept.push(Record { eid: part.clone(), ..record });
        }
    }
    kept
}
