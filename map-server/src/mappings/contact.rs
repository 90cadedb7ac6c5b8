//! How a node is reached, and with which key.

use std::net::IpAddr;

use xtr_lisp::Route;
use xtr_wire::control::{Authentication, MacAfi};

use super::sites::KeyOwner;

/// How to write to a node: the way it wrote to us.
#[derive(Clone, Copy)]
pub struct Contact {
    pub route: Route,
    pub keys: KeyOwner,
    /// The one that it registers with.
    pub xtr_id: Option<u128>,
    pub authentication: Authentication,
    pub mac_afi: MacAfi,
}

impl Contact {
    pub fn address(&self) -> IpAddr {
        self.route.peer.ip()
    }
}
