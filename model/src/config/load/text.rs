//! Reads files as editors on any system save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Result;
use crate::config::ConfigError;

/// The largest configuration file, in bytes.
pub const MAX_FILE_SIZE: usize = 16 << 20;

pub fn read_config(path: &Path) -> Result<String> {
    let bytes = read_at_most(path, MAX_FILE_SIZE).map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::PermissionDenied => "run as a user who may read it, as with sudo",
            _ => "name a configuration file with -c FILE",
        };
        ConfigError::new(format!("cannot read the file: {error}"), fix)
    })?;
    Ok(from_utf16(&bytes).unwrap_or_else(|| String::from_utf8_lossy(&bytes).into_owned()))
}

/// A key file's content, without what an editor adds around it.
pub fn read_key(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = read_at_most(path, 2 * limit + 8)?;
    if bytes.starts_with(&[0xff, 0xfe]) || bytes.starts_with(&[0xfe, 0xff]) {
        bytes = from_utf16(&bytes).map_or(bytes, String::into_bytes);
    }
    let mut key = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    while let [rest @ .., b'\r' | b'\n'] = key {
        key = rest;
    }
    Ok(key.to_vec())
}

/// Drops the byte-order mark and the DOS end-of-file mark, and ends each line with `\n`.
pub fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn read_at_most(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!("it is larger than the limit of {limit} bytes")));
    }
    Ok(bytes)
}

/// TOML starts with an ASCII character, so a zero byte tells UTF-16 even without a mark.
fn from_utf16(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => return None,
    };
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    Some(String::from_utf16_lossy(&units))
}
