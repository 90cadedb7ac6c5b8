//! Tests through the real `xtr` binary, with Linux hosts in network namespaces. They need root
//! and the packages that `scripts/test` installs, and fail without them.

mod support;

mod border;
mod bridged;
mod commands;
mod demo;
mod dissector;
mod gateway;
mod hosts;
mod interop;
mod kernel_peer;
mod lifecycle;
mod mapping_system;
mod mobility;
mod observation;
mod oor_peer;
mod operator;
mod policy;
mod recovery;
mod resolution;
mod routed;
mod stress;
mod suppression;
mod tunnel_header;
mod underlay;
mod views;
mod workers;
