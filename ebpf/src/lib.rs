//! The XDP program that steers traffic to AF_XDP, and its loader.
#![forbid(unsafe_code)]

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};

use aya::maps::{Array, HashMap, Map, MapError, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{ProgramError, Xdp};
use aya::{Ebpf, EbpfError, EbpfLoader};
use xtr_model::config::{Config, UdpPorts};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));

/// The most queues that one interface may have.
pub const MAX_QUEUES: u32 = 1024;
/// Every RLOC, and a multicast group for every instance.
const MAX_ADDRESSES: usize = Config::MAX_RLOCS + Config::MAX_INSTANCES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Every frame is ours.
    Tenant,
    /// Only tunnel packets to our addresses are.
    Underlay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Native,
    Generic,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot load the XDP program")]
    Load(#[from] EbpfError),
    #[error("the kernel refused the XDP program")]
    Program(#[from] ProgramError),
    #[error("cannot update the XDP program's map")]
    Map(#[from] MapError),
    #[error(transparent)]
    Attach(io::Error),
}

/// One interface's program. It is detached on drop, and by the kernel if the process dies.
pub struct Steering {
    link: Option<FdLink>,
    object: Ebpf,
    role: Role,
    addresses: BTreeSet<IpAddr>,
}

impl Steering {
    pub fn load(role: Role) -> Result<Self, Error> {
        let addresses = if role == Role::Underlay { MAX_ADDRESSES } else { 1 };
        let object = EbpfLoader::new()
            .btf(None)
            .map_max_entries("sockets", MAX_QUEUES)
            .map_max_entries("addresses", addresses as u32)
            .load(OBJECT)?;
        let mut steering = Self { link: None, object, role, addresses: BTreeSet::new() };
        steering.program()?.load()?;
        Ok(steering)
    }

    /// Fails, and leaves it in place, if the interface has a program already.
    pub fn attach(&mut self, interface_index: u32, mode: Mode) -> Result<(), Error> {
        let mode = match mode {
            Mode::Native => aya::programs::XdpMode::Driver,
            Mode::Generic => aya::programs::XdpMode::Skb,
        };
        let program = self.program()?;
        let id =
            program.attach_to_if_index(interface_index, mode).map_err(|error| match error {
                ProgramError::SyscallError(failed) => Error::Attach(failed.io_error),
                other => Error::Attach(io::Error::other(other)),
            })?;
        // aya may fall back to a netlink attachment, which would outlive a crash. Dropping undoes it.
        let link = FdLink::try_from(program.take_link(id)?);
        self.link =
            Some(link.map_err(|_| Error::Attach(io::Error::other("the kernel has no XDP links")))?);
        Ok(())
    }

    pub fn detach(&mut self) {
        self.link = None;
    }

    pub fn set_socket(&mut self, queue: u32, socket: BorrowedFd<'_>) -> Result<(), Error> {
        Ok(XskMap::try_from(self.map("sockets"))?.set(queue, socket.as_raw_fd(), 0)?)
    }

    /// Says which UDP packets on an underlay interface are tunnels to this node.
    pub fn set_endpoints(
        &mut self,
        ports: UdpPorts,
        addresses: BTreeSet<IpAddr>,
    ) -> Result<(), Error> {
        let mapped = |address: &IpAddr| match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        let stale: Vec<_> = self.addresses.difference(&addresses).map(mapped).collect();
        let mut table: HashMap<_, [u8; 16], u8> = HashMap::try_from(self.map("addresses"))?;
        stale.iter().try_for_each(|address| table.remove(address))?;
        addresses.iter().try_for_each(|address| table.insert(mapped(address), 1, 0))?;

        let mut settings = [0; 12];
        for (field, port) in settings.chunks_mut(2).zip([ports.vxlan, ports.vxlan_gpe, ports.lisp])
        {
            field.copy_from_slice(&port.to_be_bytes());
        }
        if let Some(IpAddr::V4(first)) = addresses.first() {
            settings[8..].copy_from_slice(&first.octets());
        }
        Array::<_, [u8; 12]>::try_from(self.map("settings"))?.set(0, settings, 0)?;
        self.addresses = addresses;
        Ok(())
    }

    fn program(&mut self) -> Result<&mut Xdp, ProgramError> {
        let name = self.role.to_string();
        self.object.program_mut(&name).expect("the object has a program for each role").try_into()
    }

    fn map(&mut self, name: &str) -> &mut Map {
        self.object.map_mut(name).expect("the object defines this map")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Tenant => "tenant",
            Self::Underlay => "underlay",
        })
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Native => "native",
            Self::Generic => "generic",
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_embedded_object_is_aligned_for_elf64() {
        assert_eq!(super::OBJECT.as_ptr().addr() % 8, 0);
    }
}
