//! Making our own EIDs known. Start at `database`, which holds them.
//!
//! Each Map-Server has a `registrar`, which knows what is due. `registration` sends that, over UDP
//! or a TCP `session`. `etr` answers the requests that come to us directly.

pub mod database;
pub mod etr;
pub mod registrar;
mod registration;
mod session;
