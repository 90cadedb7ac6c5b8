//! Finds the Linux VRF that an address is in. A socket must join it to use the address.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use socket2::{Domain, Socket, Type};

/// The names of the machine's VRF devices.
pub fn vrfs() -> Vec<String> {
    // Bonds are masters too, but use ARP.
    let of_a_vrf = InterfaceFlags::IFF_MASTER | InterfaceFlags::IFF_NOARP;
    let entries = getifaddrs().into_iter().flatten().filter(|it| it.flags.contains(of_a_vrf));
    let mut names: Vec<_> = entries.map(|entry| entry.interface_name).collect();
    names.sort();
    names.dedup();
    names
}

/// `None` if the default VRF has the address, or if none has.
pub fn vrf_of(address: IpAddr) -> Option<String> {
    let local = SocketAddr::new(address, 0);
    let has_it = |vrf: Option<&str>| udp_socket_in(vrf, local).is_ok();
    if has_it(None) { None } else { vrfs().into_iter().find(|vrf| has_it(Some(vrf))) }
}

pub fn udp_socket_in(vrf: Option<&str>, local: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    join_vrf(&socket, vrf)?;
    socket.bind(&local.into())?;
    Ok(socket)
}

pub fn join_vrf(socket: &Socket, vrf: Option<&str>) -> io::Result<()> {
    vrf.map_or(Ok(()), |name| socket.bind_device(Some(name.as_bytes())))
}
