//! Changes the NIC settings that would get in the way, and puts them back.
//!
//! Each change leaves a reminder in the run directory, which outlasts a crash. It is an empty file
//! named `SETTING-was-VALUE.INDEX.NAME`.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::unistd::geteuid;
use tracing::{debug, warn};

use super::ethtool::{Ethtool, Flow, HASH_PORTS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    /// A feature to turn off, as `ethtool -K` and as the kernel name it.
    Off(&'static str, &'static str),
    /// All of a tunnel's packets have the same addresses, so only their ports can spread them.
    HashPorts(&'static str, Flow),
}

/// XDP cannot see a tag that the NIC took out. bnxt strips both kinds if either is asked for.
pub const KEEP_TAGS: [Setting; 2] = [
    Setting::Off("rxvlan", "rx-vlan-hw-parse"),
    Setting::Off("rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse"),
];
/// Merged segments are too long to forward, and several drivers refuse XDP while they merge.
pub const NO_MERGING: [Setting; 2] =
    [Setting::Off("lro", "rx-lro"), Setting::Off("rx-gro-hw", "rx-gro-hw")];
/// The kernel stops GRO only on the device that has the program, not on those beneath it.
pub const NO_GRO: Setting = Setting::Off("gro", "rx-gro");
pub const SPREAD_TUNNELS: [Setting; 2] =
    [Setting::HashPorts("udp4-hash", Flow::Udp4), Setting::HashPorts("udp6-hash", Flow::Udp6)];

impl Setting {
    pub fn word(self) -> &'static str {
        let (Self::Off(word, _) | Self::HashPorts(word, _)) = self;
        word
    }

    pub fn feature(self) -> Option<&'static str> {
        if let Self::Off(_, feature) = self { Some(feature) } else { None }
    }
}

struct Reminder {
    setting: Setting,
    /// For a flow hash, the fields that it had.
    fields: u32,
    index: u32,
    name: String,
    path: PathBuf,
}

impl Reminder {
    fn read(path: PathBuf) -> Option<Self> {
        let (what, device) = path.file_name()?.to_str()?.split_once('.')?;
        let ((word, value), (index, name)) = (what.split_once("-was-")?, device.split_once('.')?);
        let mut all = KEEP_TAGS.into_iter().chain(NO_MERGING).chain([NO_GRO]).chain(SPREAD_TUNNELS);
        Some(Self {
            setting: all.find(|setting| setting.word() == word)?,
            fields: value.parse().unwrap_or(0),
            index: index.parse().ok()?,
            name: name.to_owned(),
            path,
        })
    }

    fn all(run_dir: &Path) -> impl Iterator<Item = Self> {
        let files = fs::read_dir(run_dir).into_iter().flatten().flatten();
        files.filter_map(|file| Self::read(file.path()))
    }

    fn still_applies(&self) -> bool {
        let file = fs::symlink_metadata(&self.path);
        file.is_ok_and(|file| file.uid() == geteuid().as_raw())
            && if_nametoindex(self.name.as_str()) == Ok(self.index)
    }
}

/// What was changed on one device. It is undone on drop.
pub struct Offloads {
    index: u32,
    ethtool: Ethtool,
    changed: Vec<Reminder>,
}

impl Offloads {
    pub fn open(index: u32) -> io::Result<Self> {
        Ok(Self { index, ethtool: Ethtool::open(index)?, changed: Vec::new() })
    }

    /// Takes over what an earlier forwarder changed of these, so that the NIC is not reset for it.
    pub fn change(&mut self, settings: &[Setting], run_dir: &Path) -> nix::Result<()> {
        for reminder in Reminder::all(run_dir).filter(|it| it.index == self.index) {
            let setting = reminder.setting;
            if settings.contains(&setting) && !self.has_changed(setting) && reminder.still_applies()
            {
                self.changed.push(reminder);
            }
        }
        let mut features = Vec::new();
        for &setting in settings {
            match setting {
                Setting::Off(_, name) => {
                    let feature = self.ethtool.features(&[name])?[0];
                    if !feature.is_fixed && (feature.is_on || feature.is_requested) {
                        self.remember(setting, 0, run_dir)?;
                        features.push(name);
                    }
                }
                Setting::HashPorts(_, flow) => self.hash_ports(setting, flow, run_dir)?,
            }
        }
        if features.is_empty() { Ok(()) } else { self.ethtool.set_features(&features, false) }
    }

    fn hash_ports(&mut self, setting: Setting, flow: Flow, run_dir: &Path) -> nix::Result<()> {
        // A NIC that hashes nothing, or will not say, has no RSS to adjust.
        let fields = self.ethtool.flow_hash(flow).unwrap_or(0);
        if fields == 0 || fields & HASH_PORTS == HASH_PORTS {
            return Ok(());
        }
        match self.ethtool.set_flow_hash(flow, fields | HASH_PORTS) {
            Ok(()) => self.remember(setting, fields, run_dir)?,
            Err(error) => debug!("{}: cannot hash UDP ports: {error}", self.ethtool.name()?),
        }
        Ok(())
    }

    fn has_changed(&self, setting: Setting) -> bool {
        self.changed.iter().any(|reminder| reminder.setting == setting)
    }

    fn remember(&mut self, setting: Setting, fields: u32, run_dir: &Path) -> nix::Result<()> {
        if self.has_changed(setting) {
            return Ok(());
        }
        let (index, name) = (self.index, self.ethtool.name()?);
        let value = setting.feature().map_or(fields.to_string(), |_| "on".to_owned());
        let path = run_dir.join(format!("{}-was-{value}.{index}.{name}", setting.word()));
        // If this fails, only a crash forgets the setting.
        let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        self.changed.push(Reminder { setting, fields, index, name, path });
        Ok(())
    }

    pub fn owns(&self, reminder: &Path) -> bool {
        self.changed.iter().any(|changed| changed.path == reminder)
    }

    /// Leaves the changes, and their reminders, to the next forwarder.
    pub fn leave(&mut self) {
        self.changed.clear();
    }

    fn restore(&self) -> nix::Result<()> {
        for Reminder { setting, fields, .. } in &self.changed {
            if let Setting::HashPorts(_, flow) = *setting {
                self.ethtool.set_flow_hash(flow, *fields)?;
            }
        }
        let features: Vec<_> = self.changed.iter().filter_map(|it| it.setting.feature()).collect();
        if features.is_empty() { Ok(()) } else { self.ethtool.set_features(&features, true) }
    }
}

impl Drop for Offloads {
    fn drop(&mut self) {
        match self.restore() {
            Ok(()) | Err(Errno::ENODEV) => {
                self.changed.iter().for_each(|reminder| drop(fs::remove_file(&reminder.path)));
            }
            Err(error) => {
                let words: Vec<_> = self.changed.iter().map(|it| it.setting.word()).collect();
                let name = self.ethtool.name().unwrap_or_default();
                warn!(
                    "{name}: cannot restore {} ({error}); the next start tries again",
                    words.join(", ")
                );
            }
        }
    }
}

/// Undoes what earlier forwarders changed, except where the reminder is `in_use`.
pub fn restore_leftovers(run_dir: &Path, in_use: impl Fn(&Path) -> bool) {
    let mut devices: Vec<Offloads> = Vec::new();
    for reminder in Reminder::all(run_dir).filter(|reminder| !in_use(&reminder.path)) {
        if !reminder.still_applies() {
            let _ = fs::remove_file(&reminder.path);
        } else if let Some(device) = devices.iter_mut().find(|it| it.index == reminder.index) {
            device.changed.push(reminder);
        } else if let Ok(mut device) = Offloads::open(reminder.index) {
            device.changed.push(reminder);
            devices.push(device);
        }
    }
}

/// Whether the NIC takes VLAN tags out of frames, and cannot be told not to.
pub fn always_strips_tags(index: u32) -> bool {
    let features = Ethtool::open(index).ok().and_then(|it| it.features(&["rx-vlan-hw-parse"]).ok());
    features.is_some_and(|features| features[0].is_on && features[0].is_fixed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_forwarders_reminder_is_understood() {
        let reminder = Reminder::read("/run/xtr/rxvlan-was-on.7.eth0.10".into()).unwrap();
        assert_eq!(reminder.setting.feature(), Some("rx-vlan-hw-parse"));
        assert_eq!((reminder.index, reminder.name.as_str()), (7, "eth0.10"));
    }

    #[test]
    fn a_reminder_holds_the_fields_of_a_flow_hash_and_other_files_are_none() {
        let reminder = Reminder::read("udp6-hash-was-48.3.eth1".into()).unwrap();
        assert_eq!((reminder.setting, reminder.fields), (SPREAD_TUNNELS[1], 48));
        for other in ["forwarder.sock", "tso-was-on.3.eth1", "gro-was-on.x.eth1"] {
            assert!(Reminder::read(other.into()).is_none(), "{other}");
        }
    }
}
