//! The vocabulary, configuration and channel messages that all parts share.
#![forbid(unsafe_code)]

pub mod channel;
pub mod config;
mod eid;
mod ids;
mod mapping;
pub mod observation;
mod tunnel;
pub mod views;

pub use eid::{Eid, EidAddress, Flow};
pub use ids::{Iid, Sgt, Vni};
pub use mapping::{Hop, Locator, Mapping, NegativeAction, Rloc, is_unicast};
pub use tunnel::{TunnelLocator, TunnelMapping, TunnelOptions};
pub use xtr_wire::MacAddr;
