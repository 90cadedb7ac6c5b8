//! A driver's settings, by the ioctl behind `ethtool`. Reading them needs no privilege.
//!
//! Each command takes a struct that starts with its number. Here those are arrays of words.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::net::if_::if_indextoname;
use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_FLOW_HASH: u32 = 0x29;
const SET_FLOW_HASH: u32 = 0x2a;
const COUNT_STRINGS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const STRING_WORDS: usize = 8;

/// The bits of a flow hash that stand for the two ports.
pub const HASH_PORTS: u32 = 1 << 6 | 1 << 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Udp4 = 2,
    Udp6 = 6,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Channels {
    pub rx: u32,
    pub tx: u32,
    /// The most that can receive.
    pub max_rx: u32,
    pub is_combined: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Feature {
    pub is_on: bool,
    /// Asked for. A driver may keep it off for now, and turn it on later.
    pub is_requested: bool,
    pub is_fixed: bool,
}

pub struct Ethtool {
    index: u32,
    socket: Socket,
}

impl Ethtool {
    pub fn open(index: u32) -> io::Result<Self> {
        Ok(Self { index, socket: Socket::new(Domain::IPV4, Type::DGRAM, None)? })
    }

    /// Asked for each time, since an interface can be renamed.
    pub fn name(&self) -> nix::Result<String> {
        let name = if_indextoname(self.index).map_err(|_| Errno::ENODEV)?;
        Ok(name.to_string_lossy().into_owned())
    }

    pub fn driver(&self) -> Option<String> {
        let words = self.call(&[GET_DRIVER], 49).ok()?;
        Some(text(&words[1..][..STRING_WORDS]))
    }

    /// The queues in use, if the driver tells.
    pub fn channels(&self) -> Option<Channels> {
        let words = self.call(&[GET_CHANNELS], 9).ok()?;
        let [_, max_rx, _, _, max_combined, rx, tx, _, combined] = words[..] else { return None };
        let channels = Channels {
            rx: rx + combined,
            tx: tx + combined,
            max_rx: max_rx.max(max_combined),
            is_combined: combined > 0,
        };
        (channels.rx > 0 && channels.tx > 0).then_some(channels)
    }

    /// By the kernel's names, such as `rx-vlan-hw-parse`. One that it lacks is off and fixed.
    pub fn features(&self, names: &[&str]) -> nix::Result<Vec<Feature>> {
        let known = self.feature_names()?;
        let blocks = known.len().div_ceil(32);
        let words = self.call(&[GET_FEATURES, blocks as u32], 2 + 4 * blocks)?;
        let feature = |name: &&str| {
            let bit = known.iter().position(|known| known == name);
            let has =
                |field| bit.is_some_and(|at| words[2 + at / 32 * 4 + field] >> (at % 32) & 1 == 1);
            Feature { is_fixed: !has(0), is_requested: has(1), is_on: has(2) }
        };
        Ok(names.iter().map(feature).collect())
    }

    /// All in one call, since some drivers reset the NIC for each.
    pub fn set_features(&self, names: &[&str], on: bool) -> nix::Result<()> {
        let known = self.feature_names()?;
        let blocks = known.len().div_ceil(32);
        let mut words = vec![0; 2 + 2 * blocks];
        words[..2].copy_from_slice(&[SET_FEATURES, blocks as u32]);
        for bit in (0..known.len()).filter(|&bit| names.contains(&known[bit].as_str())) {
            words[2 + bit / 32 * 2] |= 1 << (bit % 32);
            words[3 + bit / 32 * 2] |= u32::from(on) << (bit % 32);
        }
        self.call(&words, words.len()).map(drop)
    }

    /// The fields by which the NIC picks a queue for such packets.
    pub fn flow_hash(&self, flow: Flow) -> nix::Result<u32> {
        let words = self.call(&[GET_FLOW_HASH, flow as u32], 64)?;
        // The fields are the low half of a long word, and the other half is zero.
        Ok(words[2] | words[3])
    }

    pub fn set_flow_hash(&self, flow: Flow, fields: u32) -> nix::Result<()> {
        let [first, second] = zerocopy::transmute!(u64::from(fields));
        self.call(&[SET_FLOW_HASH, flow as u32, first, second], 64).map(drop)
    }

    fn feature_names(&self) -> nix::Result<Vec<String>> {
        let [first, second] = zerocopy::transmute!(1u64 << FEATURE_NAMES);
        let count = self.call(&[COUNT_STRINGS, 0, first, second], 5)?[4];
        let len = 3 + count as usize * STRING_WORDS;
        let words = self.call(&[GET_STRINGS, FEATURE_NAMES, count], len)?;
        Ok(words[3..].chunks(STRING_WORDS).map(text).collect())
    }

    /// `len` is that of the command's whole struct, which starts with `head`.
    fn call(&self, head: &[u32], len: usize) -> nix::Result<Vec<u32>> {
        let mut words = head.to_vec();
        words.resize(len, 0);
        let mut name = [0; libc::IFNAMSIZ];
        for (to, from) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name()?.bytes()) {
            *to = from as libc::c_char;
        }
        let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name: name, ifr_ifru: data };
        // SAFETY: the name ends in a zero, and each of this file's commands comes with room for its
        // whole answer. The number of features is fixed when the kernel is built.
        Errno::result(unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        })?;
        Ok(words)
    }
}

fn text(words: &[u32]) -> String {
    let bytes = words.as_bytes().split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(bytes).into_owned()
}
