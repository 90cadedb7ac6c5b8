//! Driver settings that netlink's routing family does not reach: queues, VLAN offload, promiscuity.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

use super::sockopt;

const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const STRIP_VLAN: u32 = 1 << 8;

/// What it changes is undone on drop.
pub struct Device {
    name: String,
    index: u32,
    /// Receives nothing. Promiscuity asked for through it ends with it, even in a crash.
    socket: Socket,
    stripped_vlans: bool,
}

impl Device {
    pub fn open(name: &str, index: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        Ok(Self { name: name.to_owned(), index, socket, stripped_vlans: false })
    }

    /// The receive and transmit queues in use, if the driver tells.
    pub fn queues(&self) -> Option<(u32, u32)> {
        let [.., rx, tx, _other, combined] =
            self.ethtool([GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0]).ok()?;
        Some((rx + combined, tx + combined)).filter(|&(rx, tx)| rx > 0 && tx > 0)
    }

    pub fn make_promiscuous(&self) -> nix::Result<()> {
        let request = libc::packet_mreq {
            mr_ifindex: self.index as i32,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        sockopt::set(self.socket.as_fd(), libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &request)
    }

    /// Stops the NIC from taking VLAN tags out of frames, where XDP cannot see them.
    pub fn keep_vlan_tags(&mut self) -> nix::Result<()> {
        self.stripped_vlans = self.set_vlan_stripping(false)?;
        Ok(())
    }

    /// Returns the old setting.
    fn set_vlan_stripping(&self, strip: bool) -> nix::Result<bool> {
        let [_, flags] = self.ethtool([GET_FLAGS, 0])?;
        let was_stripping = flags & STRIP_VLAN != 0;
        if was_stripping != strip {
            self.ethtool([SET_FLAGS, flags ^ STRIP_VLAN])?;
        }
        Ok(was_stripping)
    }

    /// `words` is the command and the whole struct that it takes.
    fn ethtool<const N: usize>(&self, mut words: [u32; N]) -> nix::Result<[u32; N]> {
        let mut name = [0; libc::IFNAMSIZ];
        for (to, from) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name: name, ifr_ifru: data };
        // SAFETY: the name ends in a zero, and each of this file's commands comes with its whole struct.
        Errno::result(unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
        Ok(words)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        if self.stripped_vlans
            && let Err(error) = self.set_vlan_stripping(true)
            && error != Errno::ENODEV
        {
            tracing::warn!(
                "{0}: cannot restore VLAN offload ({error}); run `ethtool -K {0} rxvlan on`",
                self.name
            );
        }
    }
}
