//! What a node does with the packets of its hosts and its peers.

mod bridged;
mod gateway;
mod hosts;
mod nexthops;
mod policy;
mod routed;
mod suppression;
mod tunnel_header;
mod underlay;
mod workers;
