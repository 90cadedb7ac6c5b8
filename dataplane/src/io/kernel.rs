//! The running kernel's version, and the oldest that will do.

use std::fmt;

use anyhow::{Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KernelVersion {
    pub major: u32,
    pub minor: u32,
}

impl KernelVersion {
    /// The first with busy polling for AF_XDP.
    pub const OLDEST: Self = Self { major: 5, minor: 11 };
    /// The first whose AF_XDP takes frames of several buffers.
    pub const MULTI_BUFFER: Self = Self { major: 6, minor: 6 };

    /// From a release such as `6.1.0-50-amd64`.
    pub fn of(release: &str) -> Option<Self> {
        let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(str::parse);
        Some(Self { major: numbers.next()?.ok()?, minor: numbers.next()?.ok()? })
    }

    /// One that cannot be read is taken to be new.
    pub fn running() -> Self {
        Self::of(&release()).unwrap_or(Self { major: u32::MAX, minor: 0 })
    }
}

impl fmt::Display for KernelVersion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.major, self.minor)
    }
}

fn release() -> String {
    let system = nix::sys::utsname::uname();
    system.map(|it| it.release().to_string_lossy().into_owned()).unwrap_or_default()
}

pub fn check() -> Result<()> {
    let oldest = KernelVersion::OLDEST;
    ensure!(
        KernelVersion::running() >= oldest,
        "Linux {} is too old; xtr needs {oldest} or newer",
        release()
    );
    Ok(())
}
