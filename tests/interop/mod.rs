//! Other implementations: Linux, tshark, Open Overlay Router, and recordings of a Cisco edge.

mod cisco;
mod dissector;
mod kernel_peer;
mod oor;
mod oor_peer;
mod paths;
mod signals;
