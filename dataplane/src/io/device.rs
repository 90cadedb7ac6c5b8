//! Driver settings that netlink's routing family does not reach: queues, VLAN offload, promiscuity.
#![allow(unsafe_code)]

use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::net::if_::{if_indextoname, if_nametoindex};
use nix::unistd::geteuid;
use socket2::{Domain, Socket, Type};

use super::sockopt;

const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const STRIP_VLAN: u32 = 1 << 8;

/// Starts the name of a file in the run directory that says "this interface stripped VLAN tags
/// before we came". The index and the name follow. Unlike our memory, it outlasts a crash.
const REMINDER: &str = "rxvlan-was-on.";

/// What it changes is undone on drop.
pub struct Device {
    index: u32,
    /// Receives nothing. Promiscuity asked for through it ends with it, even in a crash.
    socket: Socket,
    reminder: Option<PathBuf>,
}

/// Undoes what a forwarder that crashed had changed, except on the interfaces that are `in_use`.
pub fn restore_leftovers(run_dir: &Path, in_use: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(run_dir).into_iter().flatten().flatten() {
        let file = entry.file_name().into_string().unwrap_or_default();
        let Some((index, name)) = file.strip_prefix(REMINDER).and_then(|rest| rest.split_once('.'))
        else {
            continue;
        };
        let is_ours = entry.metadata().is_ok_and(|file| file.uid() == geteuid().as_raw());
        match index.parse().ok().filter(|&index| is_ours && if_nametoindex(name) == Ok(index)) {
            Some(_) if in_use(name) => {}
            Some(index) => {
                if let Ok(mut device) = Device::open(index) {
                    device.reminder = Some(entry.path());
                }
            }
            None => drop(fs::remove_file(entry.path())),
        }
    }
}

impl Device {
    pub fn open(index: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        Ok(Self { index, socket, reminder: None })
    }

    /// Asked for each time, since an interface can be renamed.
    fn name(&self) -> nix::Result<String> {
        let name = if_indextoname(self.index).map_err(|_| Errno::ENODEV)?;
        Ok(name.to_string_lossy().into_owned())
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
    pub fn keep_vlan_tags(&mut self, run_dir: &Path) -> io::Result<()> {
        let reminder = run_dir.join(format!("{REMINDER}{}.{}", self.index, self.name()?));
        if self.ethtool([GET_FLAGS, 0])?[1] & STRIP_VLAN != 0 || reminder.exists() {
            // If this fails, only a crash forgets the setting.
            let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&reminder);
            self.reminder = Some(reminder);
        }
        Ok(self.set_vlan_stripping(false)?)
    }

    fn set_vlan_stripping(&self, strip: bool) -> nix::Result<()> {
        let [_, flags] = self.ethtool([GET_FLAGS, 0])?;
        if (flags & STRIP_VLAN != 0) != strip {
            self.ethtool([SET_FLAGS, flags ^ STRIP_VLAN])?;
        }
        Ok(())
    }

    /// `words` is the command and the whole struct that it takes.
    fn ethtool<const N: usize>(&self, mut words: [u32; N]) -> nix::Result<[u32; N]> {
        let mut name = [0; libc::IFNAMSIZ];
        for (to, from) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name()?.bytes()) {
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
        let Some(reminder) = &self.reminder else { return };
        match self.set_vlan_stripping(true) {
            Ok(()) | Err(Errno::ENODEV) => drop(fs::remove_file(reminder)),
            Err(error) => tracing::warn!(
                "{0}: cannot restore VLAN offload ({error}); run `ethtool -K {0} rxvlan on`",
                self.name().unwrap_or_default()
            ),
        }
    }
}
