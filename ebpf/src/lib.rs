//! The XDP program that steers traffic to AF_XDP, and its loader.

mod link;
mod rules;

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::{LazyLock, Mutex, PoisonError};

use aya::maps::{Array, HashMap, Map, MapError, XskMap};
use aya::programs::{ProgramError, Xdp};
use aya::{Ebpf, EbpfError, EbpfLoader};
use xtr_model::config::{Config, UdpPorts};

pub use self::link::XdpLink;
pub use self::rules::{Drops, Role, Rules, VlanKey};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/steer.o"));

/// The most queues that one interface may have.
pub const MAX_QUEUES: u32 = 1024;
/// Every RLOC, and a multicast group for every instance.
const MAX_ADDRESSES: usize = Config::MAX_RLOCS + Config::MAX_INSTANCES;

/// Making one reads all the kernel's type information, which takes long and is of no use here.
static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(|| {
    let mut loader = EbpfLoader::new();
    loader
        .btf(None)
        .map_max_entries("sockets", MAX_QUEUES)
        .map_max_entries("continues", MAX_QUEUES)
        .map_max_entries("addresses", MAX_ADDRESSES as u32);
    Mutex::new(loader)
});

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

/// One device's program. It stays attached until [`Self::detach`], or until neither this nor any
/// other process holds its link.
pub struct Steering {
    link: Option<XdpLink>,
    object: Ebpf,
    entry_point: &'static str,
    rules: Rules,
    ports: [u16; 3],
    addresses: BTreeSet<IpAddr>,
}

impl Steering {
    pub fn load(role: Role) -> Result<Self, Error> {
        Self::with_rules(Rules { role: Some(role), ..Rules::default() }, true)
    }

    /// A `multi_buffer` program lets a driver run it at MTUs that need several buffers. Ask for it
    /// only where AF_XDP can take such frames: older kernels deliver just their first buffer.
    pub fn with_rules(rules: Rules, multi_buffer: bool) -> Result<Self, Error> {
        let object = LOADER.lock().unwrap_or_else(PoisonError::into_inner).load(OBJECT)?;
        let mut steering = Self {
            link: None,
            object,
            entry_point: if multi_buffer { "xtr_steer" } else { "xtr_steer_plain" },
            rules: Rules::default(),
            ports: [0; 3],
            addresses: BTreeSet::new(),
        };
        steering.program()?.load()?;
        steering.set_rules(rules)?;
        Ok(steering)
    }

    /// Fails, and leaves it in place, if the interface has a program already.
    pub fn attach(&mut self, interface_index: u32, mode: Mode) -> Result<(), Error> {
        let link = XdpLink::create(self.program()?.fd()?.as_fd(), interface_index, mode);
        self.link = Some(link.map_err(Error::Attach)?);
        Ok(())
    }

    /// Replaces the program of a link that an earlier process made. If it cannot, it detaches that.
    pub fn adopt(&mut self, link: XdpLink) -> Result<(), Error> {
        if let Err(error) = link.replace_program(self.program()?.fd()?.as_fd()) {
            link.detach();
            return Err(Error::Attach(error));
        }
        self.link = Some(link);
        Ok(())
    }

    pub fn link(&self) -> Option<&XdpLink> {
        self.link.as_ref()
    }

    pub fn detach(&mut self) {
        if let Some(link) = self.link.take() {
            link.detach();
        }
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn set_rules(&mut self, rules: Rules) -> Result<(), Error> {
        if rules == self.rules {
            return Ok(());
        }
        let keys: Vec<_> = self.rules.vlans.keys().chain(rules.vlans.keys()).copied().collect();
        let mut vlans = Array::<_, u8>::try_from(self.map("vlans"))?;
        for key in keys {
            vlans.set(key.index(), Role::code(rules.vlans.get(&key).copied()), 0)?;
        }
        self.rules = rules;
        self.write_settings()
    }

    pub fn drops(&self) -> Drops {
        let counters = self.object.map("drops").and_then(|map| Array::<_, u64>::try_from(map).ok());
        let read = |index| counters.as_ref().and_then(|all| all.get(&index, 0).ok()).unwrap_or(0);
        Drops { too_long: read(0), on_standby: read(1) }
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
        (self.ports, self.addresses) = ([ports.vxlan, ports.vxlan_gpe, ports.lisp], addresses);
        self.write_settings()
    }

    fn write_settings(&mut self) -> Result<(), Error> {
        let mut settings = [0; 16];
        for (field, port) in settings.chunks_mut(2).zip(self.ports) {
            field.copy_from_slice(&port.to_be_bytes());
        }
        settings[6..8].copy_from_slice(&[Role::code(self.rules.role), self.rules.flags()]);
        if let Some(IpAddr::V4(first)) = self.addresses.first() {
            settings[8..12].copy_from_slice(&first.octets());
        }
        settings[12..].copy_from_slice(&self.rules.longest_frame.unwrap_or(0).to_ne_bytes());
        Ok(Array::<_, [u8; 16]>::try_from(self.map("settings"))?.set(0, settings, 0)?)
    }

    fn program(&mut self) -> Result<&mut Xdp, ProgramError> {
        self.object.program_mut(self.entry_point).expect("the object has this program").try_into()
    }

    fn map(&mut self, name: &str) -> &mut Map {
        self.object.map_mut(name).expect("the object defines this map")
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
