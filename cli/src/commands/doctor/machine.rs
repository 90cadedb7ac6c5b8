//! Reads the machine's state, through the tools that the fixes use. Nothing here changes it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

#[derive(Deserialize)]
pub struct Link {
    #[serde(rename = "ifname")]
    pub name: String,
    pub flags: Vec<String>,
    pub mtu: u32,
    #[serde(default)]
    pub max_mtu: u32,
    pub master: Option<String>,
    /// For a VLAN device, its parent.
    #[serde(rename = "link")]
    pub parent: Option<String>,
    pub xdp: Option<serde_json::Value>,
    #[serde(rename = "linkinfo", default)]
    pub details: Details,
    #[serde(rename = "addr_info", default)]
    pub addresses: Vec<Address>,
}

#[derive(Default, Deserialize)]
pub struct Details {
    /// Absent on hardware.
    #[serde(rename = "info_kind")]
    pub kind: Option<String>,
}

#[derive(Deserialize)]
pub struct Address {
    pub local: Option<IpAddr>,
    pub scope: Option<String>,
}

impl Link {
    pub fn is(&self, kind: &str) -> bool {
        self.details.kind.as_deref() == Some(kind)
    }

    pub fn has_flag(&self, flag: &str) -> bool {
        self.flags.iter().any(|set| set == flag)
    }

    pub fn global_addresses(&self) -> impl Iterator<Item = IpAddr> {
        let global = |address: &&Address| address.scope.as_deref() == Some("global");
        self.addresses.iter().filter(global).filter_map(|address| address.local)
    }
}

#[derive(Deserialize)]
pub struct Route {
    pub dev: Option<String>,
    pub gateway: Option<IpAddr>,
}

pub fn links() -> Result<Vec<Link>> {
    ip(&["-details", "address", "show"])
}

fn in_vrf(vrf: Option<&str>) -> Vec<&str> {
    vrf.into_iter().flat_map(|name| ["vrf", name]).collect()
}

pub fn route_to(peer: IpAddr, vrf: Option<&str>) -> Option<Route> {
    ip(&[&["route", "get", &peer.to_string()], &in_vrf(vrf)[..]].concat()).ok()?.pop()
}

/// A router on this interface that some route of the peer's family already uses.
pub fn router_on(interface: &str, peer: IpAddr, vrf: Option<&str>) -> Option<IpAddr> {
    let family = if peer.is_ipv4() { "-4" } else { "-6" };
    let routes: Vec<Route> =
        ip(&[&[family, "route", "show", "dev", interface], &in_vrf(vrf)[..]].concat()).ok()?;
    routes.into_iter().find_map(|route| route.gateway)
}

fn ip<Row: DeserializeOwned>(arguments: &[&str]) -> Result<Vec<Row>> {
    let json = output_of("ip", &[&["-json"], arguments].concat())?;
    serde_json::from_str(&json).context("cannot read what `ip` printed")
}

/// A fix that runs `ethtool`, and first installs it if need be.
pub fn ethtool(arguments: &str) -> String {
    let is_missing =
        output_of("ethtool", &["--version"]).is_err_and(|it| it.is::<std::io::Error>());
    let install = if is_missing { "command -v ethtool || apt-get install ethtool; " } else { "" };
    format!("{install}ethtool {arguments}")
}

fn output_of(program: &str, arguments: &[&str]) -> Result<String> {
    // Debian leaves the sbin folders out of a user's PATH.
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let output = Command::new(program).args(arguments).env("PATH", path).output();
    let output = output.with_context(|| format!("cannot run `{program}`"))?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// A file of `/proc` or `/sys`, trimmed.
pub fn read(path: impl AsRef<Path>) -> Option<String> {
    Some(std::fs::read_to_string(path).ok()?.trim().to_owned())
}

/// What follows `name` on the first line that starts with it.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

/// The kernel's way to list CPUs, as in `0-3,8`.
pub fn cpu_list(text: &str) -> BTreeSet<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    text.split(',').filter_map(range).flatten().collect()
}

/// One word of a shell command.
pub fn quoted(word: &str) -> String {
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:".contains(letter);
    if word.chars().all(plain) { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cpu_list_has_ranges_and_single_cpus() {
        assert_eq!(Vec::from_iter(cpu_list("0-2,8")), [0, 1, 2, 8]);
        assert!(cpu_list("").is_empty());
    }

    #[test]
    fn a_shell_takes_a_quoted_name_as_it_is() {
        for name in ["eth0", "a;b$(c)", "it's"] {
            let script = format!("printf %s {}", quoted(name));
            assert_eq!(output_of("sh", &["-c", &script]).unwrap(), name);
        }
    }
}
