//! What every part of a run is given.

use std::path::PathBuf;

use serde::Serialize;

use crate::contenders::Contender;
use crate::cpu::Cores;
use crate::traffic::Spread;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effort {
    /// Proves that a part works. Its figures mean nothing.
    Smoke,
    Quick,
    Full,
}

impl Effort {
    pub fn pick<T>(self, smoke: T, quick: T, full: T) -> T {
        match self {
            Self::Smoke => smoke,
            Self::Quick => quick,
            Self::Full => full,
        }
    }
}

#[derive(Debug)]
pub struct Settings {
    pub effort: Effort,
    /// The `xtr` binary.
    pub xtr: PathBuf,
    /// Another one, to compare it with.
    pub baseline: Option<PathBuf>,
    pub cores: Cores,
    pub contenders: Vec<Contender>,
    pub spread: Spread,
    /// Extra arguments for the null forwarder.
    pub null_options: String,
}
