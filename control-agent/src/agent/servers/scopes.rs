//! Which EIDs belong to which server.

use ipnet::IpNet;
use xtr_model::config::Scope;
use xtr_model::{Eid, EidAddress, Flow};

/// The prefix by which an EID is found. A group goes by its source, if it has one (RFC 8378
/// §5.1.2).
fn key_prefix(eid: Eid) -> Option<IpNet> {
    match eid.address {
        EidAddress::Ip(prefix) => Some(prefix),
        EidAddress::Flow(flow) if flow.is_multicast() && flow.source.prefix_len() > 0 => {
            Some(flow.source)
        }
        EidAddress::Flow(flow) => Some(flow.destination),
        EidAddress::Mac(_) => None,
    }
}

/// How closely the best of `scopes` holds `eid`, from 1 for a whole instance upward.
pub fn closeness(scopes: &[Scope], eid: Eid) -> Option<u8> {
    let holds = |scope: &Scope| match scope.prefix {
        None => Some(1),
        Some(prefix) => prefix.contains(&key_prefix(eid)?).then_some(2 + prefix.prefix_len()),
    };
    scopes.iter().filter(|scope| scope.iid == eid.iid).filter_map(holds).max()
}

/// The widest part of `answer` around `asked` that has no edge of a scope inside it. A resolver
/// must not speak for what another one is asked about.
pub fn confine<'a>(answer: Eid, asked: Eid, scopes: impl Iterator<Item = &'a Scope>) -> Eid {
    let (Some(mut prefix), Some(host)) = (key_prefix(answer), key_prefix(asked)) else {
        return answer;
    };
    for edge in scopes.filter(|scope| scope.iid == answer.iid).filter_map(|scope| scope.prefix) {
        while prefix != edge && prefix.contains(&edge) && prefix.prefix_len() < host.prefix_len() {
            prefix = IpNet::new_assert(host.addr(), prefix.prefix_len() + 1).trunc();
        }
    }
    match answer.address {
        EidAddress::Ip(_) => Eid::prefix(answer.iid, prefix),
        EidAddress::Flow(flow) if !flow.is_multicast() => {
            Eid::flow(answer.iid, Flow { destination: prefix, ..flow })
        }
        _ => answer,
    }
}
