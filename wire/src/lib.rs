//! Packet headers and LISP messages: parsing and emitting, with no I/O.
#![forbid(unsafe_code)]

mod mac;

pub use mac::{InvalidMac, MacAddr};
