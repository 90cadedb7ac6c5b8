//! The Map-Request as it is sent to a resolver.

use std::net::{IpAddr, SocketAddr};

use xtr_model::lisp::encode_eid;
use xtr_model::{Eid, EidAddress};
use xtr_wire::control::{Address, Encapsulated, MacAfi, MapRequest, Message, PORT};

pub struct Query {
    pub eid: Eid,
    /// The host whose packet caused it.
    pub source: Option<IpAddr>,
    pub nonce: u64,
    pub solicited: bool,
    pub mac_afi: MacAfi,
}

impl Query {
    /// One record in an ECM, the only form that all servers answer. The reply comes to
    /// `reply_to`, or to its port on `other_rloc` from an ETR of the other family.
    pub fn encapsulate(
        &self,
        reply_to: SocketAddr,
        other_rloc: Option<IpAddr>,
        resolver: IpAddr,
    ) -> Vec<u8> {
        let (source, destination) = match self.eid.address {
            EidAddress::Ip(prefix) => {
                let wanted = prefix.network();
                let source = self.source.filter(|source| source.is_ipv4() == wanted.is_ipv4());
                (source.unwrap_or(wanted), wanted)
            }
            EidAddress::Mac(_) | EidAddress::Flow(_) => (reply_to.ip(), resolver),
        };
        let source_eid = self.source.map(|source| Eid::host(self.eid.iid, source));
        let request = MapRequest {
            solicited: self.solicited,
            nonce: self.nonce,
            source_eid: source_eid
                .map_or(Address::None, |eid| encode_eid(eid, self.mac_afi).address),
            itr_rlocs: [reply_to.ip()].into_iter().chain(other_rloc).map(Address::Ip).collect(),
            eids: vec![encode_eid(self.eid, self.mac_afi)],
            ..MapRequest::default()
        };
        Message::Encapsulated(Encapsulated {
            want_referral: false,
            security: None,
            source: SocketAddr::new(source, reply_to.port()),
            destination: SocketAddr::new(destination, PORT),
            payload: Message::Request(request).to_bytes(),
        })
        .to_bytes()
    }
}
