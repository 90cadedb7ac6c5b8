//! The Map-Request as it is sent to a resolver.

use std::net::{IpAddr, SocketAddr};

use xtr_lisp::encode_eid;
use xtr_model::{Eid, EidAddress};
use xtr_wire::control::{Address, Encapsulated, MacAfi, MapRequest, Message, PORT, XtrIdentity};

pub struct Query {
    pub eid: Eid,
    /// The host whose packet caused it.
    pub source: Option<IpAddr>,
    pub nonce: u64,
    pub solicited: bool,
    pub mac_afi: MacAfi,
    pub purpose: Purpose,
    /// LISP-SEC data for the ECM.
    pub security: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub enum Purpose {
    Lookup,
    Subscribe(XtrIdentity),
    Unsubscribe(XtrIdentity),
}

impl Query {
    /// A lookup with no options.
    pub fn new(eid: Eid, nonce: u64) -> Self {
        Self {
            eid,
            source: None,
            nonce,
            solicited: false,
            mac_afi: MacAfi::default(),
            purpose: Purpose::Lookup,
            security: None,
        }
    }

    /// One record in an ECM, the only form that all servers answer. The reply comes to
    /// `reply_to`, or to its port on `other_rloc` from an ETR of the other family.
    pub fn encapsulate(
        self,
        reply_to: SocketAddr,
        other_rloc: Option<IpAddr>,
        resolver: IpAddr,
    ) -> Vec<u8> {
        let towards = |wanted: IpAddr| {
            let source = self.source.filter(|source| source.is_ipv4() == wanted.is_ipv4());
            (source.unwrap_or(wanted), wanted)
        };
        let (source, destination) = match self.eid.address {
            EidAddress::Ip(prefix) => towards(prefix.network()),
            EidAddress::Flow(flow) if !flow.is_multicast() => towards(flow.destination.network()),
            EidAddress::Mac(_) | EidAddress::Flow(_) => (reply_to.ip(), resolver),
        };
        let source_eid = self.source.map(|source| Eid::host(self.eid.iid, source));
        let own = [reply_to.ip()].into_iter().chain(other_rloc).map(Address::Ip).collect();
        let (identity, itr_rlocs) = match self.purpose {
            Purpose::Lookup => (None, own),
            Purpose::Subscribe(identity) => (Some(identity), own),
            Purpose::Unsubscribe(identity) => (Some(identity), vec![Address::None]),
        };
        let request = MapRequest {
            solicited: self.solicited,
            nonce: self.nonce,
            source_eid: source_eid
                .map_or(Address::None, |eid| encode_eid(eid, self.mac_afi).address),
            itr_rlocs,
            eids: vec![encode_eid(self.eid, self.mac_afi)],
            subscribe: identity.is_some(),
            identity,
            ..MapRequest::default()
        };
        Message::Encapsulated(Encapsulated {
            want_referral: false,
            security: self.security,
            source: SocketAddr::new(source, reply_to.port()),
            destination: SocketAddr::new(destination, PORT),
            payload: Message::Request(request).to_bytes(),
        })
        .to_bytes()
    }
}
