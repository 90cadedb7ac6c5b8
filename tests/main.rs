//! Tests through the real `xtr` binary, with Linux hosts in network namespaces. They need root
//! and the packages that `scripts/test` installs, and fail without them.

mod support;

mod access;
mod border;
mod forwarding;
mod interop;
mod mapping_system;
mod operator;
mod recovery;
mod stress;
