//! `[mapping]` with its servers, and `[probing]`.

use std::net::IpAddr;
use std::time::Duration;

use xtr_wire::control::MacAfi;

use super::reader::{Claims, Field, Table};
use super::{Result, values};
use crate::config::{
    AuthAlgorithm, Hints, MapServer, MappingSystem, Probing, ResolverKey, Scope, Transport,
};

const MAX_SERVERS: usize = 8;
const MAX_SCOPES: usize = 256;
const YEAR_MINUTES: u32 = 365 * 1440;
const KEYS: &[&str] = &[
    "resolvers",
    "resolver",
    "server",
    "request-rate",
    "register-interval",
    "ttl",
    "mac-afi",
    "xtr-id",
    "site-id",
    "subscribe",
    "unsigned-publications",
    "lisp-sec",
    "locator-status-bits",
    "echo-nonce",
    "map-version",
];
const SERVER_KEYS: &[&str] = &[
    "address",
    "key",
    "key-file",
    "key-id",
    "auth",
    "proxy-reply",
    "transport",
    "register",
    "resolve",
];
const AUTH_ALGORITHMS: &[(&str, AuthAlgorithm)] = &[
    ("hmac-sha-256", AuthAlgorithm::HmacSha256),
    ("hmac-sha-1", AuthAlgorithm::HmacSha1),
    ("hmac-sha-256-128", AuthAlgorithm::HmacSha256Truncated),
    ("hmac-sha-1-96", AuthAlgorithm::HmacSha1Truncated),
    ("hmac-sha-256-128-hkdf", AuthAlgorithm::HmacSha256Hkdf),
];
const TRANSPORTS: &[(&str, Transport)] = &[("udp", Transport::Udp), ("tcp", Transport::Tcp)];

pub fn read(field: Field) -> Result<MappingSystem> {
    let table = field.table("[mapping]", KEYS)?;
    let servers = servers(table)?;
    let resolvers = resolvers(table, &servers)?;
    if servers.is_empty() && resolvers.is_empty() {
        let fix = "add `resolvers` or a [[mapping.server]], or remove [mapping]";
        return Err(field.error("[mapping] names no resolver and no server", fix));
    }
    let mapping = MappingSystem {
        resolvers,
        servers,
        resolver_key: table.optional("resolver", resolver_key)?,
        request_rate: table.number("request-rate", 1..=1_000_000, 1000)?,
        register_interval: values::seconds(table, "register-interval", 60)?,
        ttl_minutes: table.number("ttl", 1..=YEAR_MINUTES, 1440)?,
        mac_afi: table.optional("mac-afi", mac_afi)?.unwrap_or_default(),
        xtr_id: table.optional("xtr-id", xtr_id)?,
        site_id: table.number("site-id", 0..=i64::MAX.unsigned_abs(), 0)?,
        subscribe: table.flag("subscribe", false)?,
        unsigned_publications: table.flag("unsigned-publications", false)?,
        lisp_sec: table.flag("lisp-sec", false)?,
        hints: Hints {
            status_bits: table.flag("locator-status-bits", false)?,
            echo_nonce: table.flag("echo-nonce", false)?,
            map_version: table.optional("map-version", |field| field.number(1..=4095))?,
        },
    };
    check_keys(table, &mapping).map(|()| mapping)
}

/// Refuses protection for which there is no key, and what would undo it.
fn check_keys(table: Table, mapping: &MappingSystem) -> Result<()> {
    const RESOLVER_KEY: &str = "a [mapping.resolver] with the resolvers' `key`";
    let has_key = mapping.resolver_key.is_some();
    if mapping.lisp_sec && !mapping.resolvers.is_empty() && !has_key {
        table.refuse_without(&["lisp-sec"], RESOLVER_KEY)?;
    }
    if mapping.subscribe && mapping.servers.is_empty() && !has_key && !mapping.unsigned_publications
    {
        table.refuse_without(&["subscribe"], RESOLVER_KEY)?;
    }
    match table.get("unsigned-publications").filter(|_| mapping.unsigned_publications) {
        Some(field) if mapping.lisp_sec => Err(field
            .error("`unsigned-publications` would let in what `lisp-sec` keeps out", "remove one")),
        Some(field) if !mapping.subscribe => table.refuse_without(&[field.key], "subscribe = true"),
        _ => Ok(()),
    }
}

fn resolvers(mapping: Table, servers: &[MapServer]) -> Result<Vec<IpAddr>> {
    let listed = mapping.optional("resolvers", |list| list.set(MAX_SERVERS, values::unicast))?;
    let by_default = listed.is_none();
    let mut resolvers = listed.unwrap_or_default();
    for server in servers {
        let asked = server.resolve.as_ref().map_or(by_default, |scopes| !scopes.is_empty());
        if asked && !resolvers.contains(&server.address) {
            resolvers.push(server.address);
        }
    }
    Ok(resolvers)
}

fn resolver_key(field: Field) -> Result<ResolverKey> {
    let table = field.table("[mapping.resolver]", &["key", "key-file", "key-id"])?;
    Ok(ResolverKey { key: values::secret(table)?, key_id: table.number("key-id", 0..=u8::MAX, 0)? })
}

fn xtr_id(field: Field) -> Result<u128> {
    let text = field.text()?.trim();
    let digits = text.trim_start_matches("0x").replace(['-', ':'], "");
    u128::from_str_radix(&digits, 16).map_err(|_| {
        field.error(format!("{text:?} is not an xTR-ID"), "write up to 32 hexadecimal digits")
    })
}

fn mac_afi(field: Field) -> Result<MacAfi> {
    match field.number(0..=u16::MAX)? {
        6 => Ok(MacAfi::Ieee802),
        16_389 => Ok(MacAfi::Mac48),
        afi => {
            Err(field.error(format!("AFI {afi} is not one for MAC addresses"), "use 6 or 16389"))
        }
    }
}

fn servers(mapping: Table) -> Result<Vec<MapServer>> {
    let mut addresses = Claims::default();
    let mut servers = Vec::new();
    for entry in mapping.entries("server", MAX_SERVERS)? {
        let table = entry.table("[[mapping.server]]", SERVER_KEYS)?;
        let field = table.require("address", "\"192.0.2.100\"")?;
        let address = values::unicast(field)?;
        addresses.claim(address, field, address, "list each server once")?;
        servers.push(MapServer {
            address,
            key: values::secret(table)?,
            key_id: table.number("key-id", 0..=u8::MAX, 0)?,
            auth: table.choice("auth", AUTH_ALGORITHMS)?,
            proxy_reply: table.flag("proxy-reply", true)?,
            transport: table.choice("transport", TRANSPORTS)?,
            register: table.optional("register", scopes)?,
            resolve: table.optional("resolve", scopes)?,
        });
    }
    Ok(servers)
}

fn scopes(list: Field) -> Result<Vec<Scope>> {
    let scope = |entry: Field| {
        let table = entry.table("{ iid = N, prefix = \"...\" }", &["iid", "prefix"])?;
        let iid = values::iid(table.require("iid", "100")?)?;
        Ok(Scope { iid, prefix: table.optional("prefix", values::prefix)? })
    };
    list.list(MAX_SCOPES)?.into_iter().map(scope).collect()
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

#[cfg(test)]
mod tests {
    use crate::config::Config;

    const SERVER: &str = "[[mapping.server]]\naddress = '192.0.2.100'\nkey = 'k'\n";

    fn parse(text: &str) -> Result<Config, String> {
        Config::parse(&format!("[underlay]\ninterfaces = ['eth0']\n{text}"))
            .map_err(|it| it.to_string())
    }

    #[test]
    fn a_server_is_a_resolver_by_default_or_for_its_scope() {
        for (listed, resolve, expected) in [
            ("", "", &["192.0.2.100"][..]),
            ("", "resolve = []", &[]),
            ("resolvers = ['192.0.2.9']", "", &["192.0.2.9"]),
            ("resolvers = ['192.0.2.9']", "resolve = [{ iid = 1 }]", &["192.0.2.9", "192.0.2.100"]),
        ] {
            let mapping =
                parse(&format!("[mapping]\n{listed}\n{SERVER}{resolve}")).unwrap().mapping;
            let found: Vec<_> =
                mapping.unwrap().resolvers.iter().map(ToString::to_string).collect();
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn options_that_could_not_work_are_refused_with_their_cause() {
        let unsigned = "subscribe = true\nunsigned-publications = true\nresolver.key = 'k'";
        for (keys, cause) in [
            ("lisp-sec = true", "[mapping.resolver]"),
            ("subscribe = true", "[mapping.resolver]"),
            ("unsigned-publications = true", "subscribe = true"),
            (&format!("lisp-sec = true\n{unsigned}"), "keeps out"),
            ("xtr-id = 'edge-1'", "hexadecimal"),
            ("map-version = 0", "from 1 to 4095"),
            ("[probing]\ninterval-ms = 5", "too short"),
        ] {
            let error =
                parse(&format!("[mapping]\nresolvers = ['192.0.2.9']\n{keys}")).unwrap_err();
            assert!(error.contains(cause), "{keys}: {error}");
        }
    }
}
