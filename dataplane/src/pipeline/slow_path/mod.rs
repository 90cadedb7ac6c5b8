//! The slow path: any packet, one at a time. It defines what is right.
//!
//! [`forward`] names the stages, and this folder lists them in the same order. An `Err` is always a
//! drop. A packet is rewritten only in the last stage, so one that was held can simply be run again.

mod context;
mod s1_input;
mod s2_admit;
mod s3_local;
mod s4_lookup;
mod s5_policy;
mod s6_output;
mod s7_replicate;
mod state;

use xtr_wire::ethernet::ether_type;
use xtr_wire::ip::{Ipv4Header, Ipv6Header};

use self::context::PacketContext;
pub(super) use self::s2_admit::concerns_guards;
pub(super) use self::s7_replicate::replicate;
pub use self::state::Attempt;
pub(super) use self::state::{SlowPath, State};
use super::{DropReason, Origin, Packet, Routable, Verdict, encap};

type Result<T = ()> = std::result::Result<T, DropReason>;

fn forward(path: &mut SlowPath<'_>, packet: &mut Packet<'_>) -> Result<Verdict> {
    let context = match packet.origin() {
        Origin::Interface(interface) => s1_input::from_interface(path, packet, interface)?,
        Origin::Port(port) => s1_input::from_port(path, packet, port)?,
        Origin::Vrf(vrf) => s1_input::from_this_node(path, packet, vrf),
        // The control thread has chosen the way of these.
        Origin::ToPort(port) => {
            return encap::send_frame(path.view.topology, packet, path.port(port)?);
        }
        Origin::Flood(_) | Origin::Multicast(_) => return Ok(Verdict::Flood),
    };
    match context.ether_type {
        ether_type::IPV6 => stages::<Ipv6Header>(path, packet, context),
        _ => stages::<Ipv4Header>(path, packet, context),
    }
}

fn stages<'a, Ip: Routable>(
    path: &mut SlowPath<'a>,
    packet: &mut Packet<'_>,
    mut context: PacketContext<'a>,
) -> Result<Verdict> {
    if let Some(verdict) = s2_admit::check_sender::<Ip>(path, packet, &mut context)? {
        return Ok(verdict);
    }
    if let Some(verdict) = s3_local::intercept::<Ip>(path, packet, &context)? {
        return Ok(verdict);
    }
    let destination = s4_lookup::find_destination::<Ip>(path, packet, &mut context)?;
    if let Some(hold) = s5_policy::enforce::<Ip>(path, packet, &mut context, &destination)? {
        return Ok(hold);
    }
    s2_admit::snoop_lease::<Ip>(path, packet, &context, &destination);
    // A verdict of `Flood` has the worker call `s7_replicate` with buffers for the copies.
    s6_output::send::<Ip>(path, packet, &context, destination)
}
