//! The kinds of value that several sections use.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use ipnet::IpNet;

use super::reader::{Field, Table};
use super::{Result, text};
use crate::config::Secret;
use crate::{EidAddress, Iid, MacAddr, Sgt, is_unicast};

const MAX_KEY_LENGTH: usize = 1024;
const MAX_NAME_LENGTH: usize = 64;
/// The kernel's `IFNAMSIZ`, less the closing zero.
const MAX_INTERFACE_LENGTH: usize = 15;
const DAY_SECONDS: u64 = 86_400;

pub fn name(field: Field) -> Result<String> {
    let name = field.text()?.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME_LENGTH || name.contains(char::is_control)
    {
        let fix = format!("use 1 to {MAX_NAME_LENGTH} printable characters");
        return Err(field.error(format!("{name:?} cannot be a name"), fix));
    }
    Ok(name.to_owned())
}

pub fn interface(field: Field) -> Result<String> {
    let name = field.text()?.trim();
    let refused = |letter: char| letter.is_whitespace() || letter.is_control() || letter == '/';
    if name.is_empty() || name.len() > MAX_INTERFACE_LENGTH || name.contains(refused) {
        let fix = format!("use a name from `ip link`: at most {MAX_INTERFACE_LENGTH} characters");
        return Err(field.error(format!("{name:?} cannot be an interface"), fix));
    }
    Ok(name.to_owned())
}

pub fn iid(field: Field) -> Result<Iid> {
    field.number(0..=u32::MAX).map(Iid)
}

pub fn sgt(field: Field) -> Result<Sgt> {
    field.number(0..=u16::MAX).map(Sgt)
}

pub fn seconds<'a>(table: Table<'a>, key: &'a str, default: u64) -> Result<Duration> {
    table.number(key, 1..=DAY_SECONDS, default).map(Duration::from_secs)
}

pub fn address(field: Field) -> Result<IpAddr> {
    let text = field.text()?.trim();
    text.parse().map_err(|_| {
        let fix = match text.parse::<IpNet>() {
            Ok(prefix) => format!("leave out the length: \"{}\"", prefix.addr()),
            Err(_) => "write one address, with no leading zeros, like \"192.0.2.1\"".to_owned(),
        };
        field.error(format!("{text:?} is not an IP address"), fix)
    })
}

pub fn unicast(field: Field) -> Result<IpAddr> {
    let address = address(field)?;
    if !is_unicast(address) {
        let cause = format!("{address} is not a unicast address");
        return Err(field.error(cause, "give the address of one machine"));
    }
    Ok(address)
}

/// The addresses of each IP version.
pub fn by_version(addresses: Vec<IpAddr>) -> (Vec<Ipv4Addr>, Vec<Ipv6Addr>) {
    let (mut v4, mut v6) = (Vec::new(), Vec::new());
    for address in addresses {
        match address {
            IpAddr::V4(address) => v4.push(address),
            IpAddr::V6(address) => v6.push(address),
        }
    }
    (v4, v6)
}

pub fn station_mac(field: Field) -> Result<MacAddr> {
    let text = field.text()?.trim();
    let mac: MacAddr = text.parse().map_err(|_| {
        field.error(format!("{text:?} is not a MAC address"), "write it like \"00:00:5e:00:01:01\"")
    })?;
    if !mac.is_station() {
        let fix = "use a non-zero address whose first byte is even";
        return Err(field.error(format!("{mac} is not a unicast MAC address"), fix));
    }
    Ok(mac)
}

/// A prefix with its host bits clear, or one address.
pub fn prefix(field: Field) -> Result<IpNet> {
    let text = field.text()?.trim();
    let prefix = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let prefix = prefix.map_err(|_| {
        let fix = "write it like \"10.1.0.0/16\" or \"2001:db8::/48\"";
        field.error(format!("{text:?} is not a prefix"), fix)
    })?;
    if prefix != prefix.trunc() {
        let fix =
            format!("write \"{}\", or \"{}\" for the one host", prefix.trunc(), prefix.addr());
        return Err(field.error(format!("{prefix} has host bits set"), fix));
    }
    Ok(prefix)
}

pub fn prefix_or_mac(field: Field) -> Result<EidAddress> {
    if field.text()?.trim().parse::<MacAddr>().is_ok() {
        station_mac(field).map(EidAddress::Mac)
    } else {
        prefix(field).map(EidAddress::Ip)
    }
}

/// The table's `key` or `key-file`. Errors leave out the file's name as well, since it may be a
/// key in the wrong place.
pub fn secret(table: Table) -> Result<Secret> {
    let (field, key) = match (table.get("key"), table.get("key-file")) {
        (Some(_), Some(file)) => {
            return Err(file.error("both `key` and `key-file` are given", "keep one of them"));
        }
        (None, Some(file)) => {
            let key = text::read_key(&file.path()?, MAX_KEY_LENGTH).map_err(|error| {
                let fix = "name a readable file; a relative path starts at this file's folder";
                file.error(format!("cannot read the `key-file`: {error}"), fix)
            })?;
            (file, key)
        }
        (_, None) => {
            let field = table.require("key", "\"...\" (or key-file = \"PATH\")")?;
            (field, field.text()?.as_bytes().to_vec())
        }
    };
    if key.is_empty() || key.len() > MAX_KEY_LENGTH {
        let cause = if key.is_empty() { "the key is empty" } else { "the key is too long" };
        return Err(field.error(cause, format!("use a key of 1 to {MAX_KEY_LENGTH} bytes")));
    }
    Ok(Secret::new(key))
}
