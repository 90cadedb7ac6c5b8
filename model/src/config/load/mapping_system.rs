//! `[mapping]` and its servers.

use std::time::Duration;

use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::config::{AuthAlgorithm, MapServer, MappingSystem, Probing};

const MAX_SERVERS: usize = 8;
const YEAR_MINUTES: u32 = 365 * 1440;
const AUTH_ALGORITHMS: &[(&str, AuthAlgorithm)] =
    &[("hmac-sha-256", AuthAlgorithm::HmacSha256), ("hmac-sha-1", AuthAlgorithm::HmacSha1)];

pub fn read(field: Field) -> Result<MappingSystem> {
    let keys = ["resolvers", "server", "request-rate", "register-interval", "ttl", "mac-afi"];
    let table = field.table("[mapping]", &keys)?;
    let servers = servers(table)?;
    let resolvers = table
        .optional("resolvers", |list| list.set(MAX_SERVERS, values::unicast))?
        .unwrap_or_else(|| servers.iter().map(|server| server.address).collect());
    if servers.is_empty() && resolvers.is_empty() {
        let fix = "add `resolvers` or a [[mapping.server]], or remove [mapping]";
        return Err(field.error("[mapping] names no resolver and no server", fix));
    }
    Ok(MappingSystem {
        resolvers,
        servers,
        request_rate: table.number("request-rate", 1..=1_000_000, 1000)?,
        register_interval: values::seconds(table, "register-interval", 60)?,
        ttl_minutes: table.number("ttl", 1..=YEAR_MINUTES, 1440)?,
        mac_afi: table.optional("mac-afi", mac_afi)?.unwrap_or(6),
    })
}

fn mac_afi(field: Field) -> Result<u16> {
    match field.number(0..=u16::MAX)? {
        afi @ (6 | 16_389) => Ok(afi),
        afi => {
            Err(field.error(format!("AFI {afi} is not one for MAC addresses"), "use 6 or 16389"))
        }
    }
}

fn servers(mapping: Table) -> Result<Vec<MapServer>> {
    let mut addresses = Claims::default();
    let mut servers = Vec::new();
    for entry in mapping.entries("server", MAX_SERVERS)? {
        let keys = ["address", "key", "key-file", "auth", "proxy-reply"];
        let table = entry.table("[[mapping.server]]", &keys)?;
        let field = table.require("address", "\"192.0.2.100\"")?;
        let address = values::unicast(field)?;
        addresses.claim(address, field, address, "list each server once")?;
        servers.push(MapServer {
            address,
            key: values::secret(table)?,
            auth: table.choice("auth", AUTH_ALGORITHMS)?,
            proxy_reply: table.flag("proxy-reply", true)?,
        });
    }
    Ok(servers)
}

pub fn probing(field: Field) -> Result<Probing> {
    let table = field.table("[probing]", &["interval-ms", "misses"])?;
    let default = Probing::default();
    Ok(Probing {
        interval: table.optional("interval-ms", probe_interval)?.unwrap_or(default.interval),
        misses: table.number("misses", 1..=100, default.misses)?,
    })
}

fn probe_interval(field: Field) -> Result<Option<Duration>> {
    match field.number(0..=3_600_000)? {
        0 => Ok(None),
        short @ 1..10 => Err(field.error(
            format!("{short} ms between probes is too short"),
            "use 10 or more, or 0 to send none",
        )),
        milliseconds => Ok(Some(Duration::from_millis(milliseconds))),
    }
}
