//! Turns a TOML file into a validated configuration.
//!
//! The parsed document is walked by hand rather than through serde, so that each value keeps its
//! line for the checks that compare one entry with another.

mod border;
mod gateway_services;
mod hosts;
mod instances;
mod locators;
mod map_server;
mod mapping_system;
mod mappings;
mod node;
mod policy;
mod reader;
mod segment;
#[cfg(test)]
mod tests;
mod text;
mod values;
mod vrf;

use std::path::{Path, PathBuf};

use super::{Config, ConfigError, MapServerConfig};
use reader::{Field, with_document};
pub use text::MAX_FILE_SIZE;

type Result<T> = std::result::Result<T, ConfigError>;

/// Either kind of file, told apart by its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AnyConfig {
    Node(Box<Config>),
    MapServer(MapServerConfig),
}

impl AnyConfig {
    pub fn load(path: &Path) -> Result<Self> {
        load(path, |root| {
            if is_for_map_server(root) {
                map_server::read(root).map(Self::MapServer)
            } else {
                node::read(root).map(|node| Self::Node(Box::new(node)))
            }
        })
    }
}

impl Config {
    /// Relative paths in the file start at its folder.
    pub fn load(path: &Path) -> Result<Self> {
        load(path, node::read)
    }

    /// Relative paths in the text start at the current folder.
    pub fn parse(text: &str) -> Result<Self> {
        with_document(text, Path::new(""), node::read)
    }

    /// The file's text in UTF-8 with plain line ends, however it was saved.
    pub fn read_text(path: &Path) -> Result<String> {
        text::read_config(path)
            .map(|text| text::normalise(&text))
            .map_err(|error| error.in_file(path))
    }

    /// Reads only `run-dir`, so that a running node can be found while its file is half edited.
    pub fn load_run_dir(path: &Path) -> Result<PathBuf> {
        load(path, node::read_run_dir)
    }
}

impl MapServerConfig {
    /// Relative paths in the file start at its folder.
    pub fn load(path: &Path) -> Result<Self> {
        load(path, map_server::read)
    }

    /// Relative paths in the text start at the current folder.
    pub fn parse(text: &str) -> Result<Self> {
        with_document(text, Path::new(""), map_server::read)
    }
}

fn load<T>(path: &Path, read: impl FnOnce(Field) -> Result<T>) -> Result<T> {
    let folder = path.parent().unwrap_or(Path::new(""));
    text::read_config(path)
        .and_then(|text| with_document(&text, folder, read))
        .map_err(|error| error.in_file(path))
}

fn is_for_map_server(root: Field) -> bool {
    let has_any = |keys: &[&str]| keys.iter().any(|key| root.child(key).is_some());
    has_any(map_server::KEYS) && !has_any(node::KEYS)
}
