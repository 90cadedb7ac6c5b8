//! The kernels that `scripts/fetch-guests` has unpacked.

use std::env::var_os;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// One of Debian's kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kernel {
    /// Debian 11's.
    V5_10,
    /// Debian 12's.
    V6_1,
    /// Debian 13's.
    V6_12,
    /// The one in Debian 13's backports when it was fetched.
    Newest,
}

impl Kernel {
    /// As `scripts/fetch-guests` takes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::V5_10 => "5.10",
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
            Self::Newest => "newest",
        }
    }

    /// Holds `vmlinux` and `modules/lib/modules`.
    pub(super) fn dir(self) -> Result<PathBuf> {
        let set = |name| var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let caches = set("XDG_CACHE_HOME").or_else(|| Some(set("HOME")?.join(".cache")));
        let cache = set("XTR_GUEST_CACHE").or_else(|| Some(caches?.join("xtr/guests")));
        let dir = cache.context("neither XTR_GUEST_CACHE nor HOME is set")?.join(self.name());
        ensure!(
            dir.is_dir(),
            "there is no kernel in {}; run `scripts/fetch-guests {}`",
            dir.display(),
            self.name()
        );
        Ok(dir)
    }
}
