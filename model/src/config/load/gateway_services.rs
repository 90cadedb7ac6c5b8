//! A segment's DHCP relay, and the DNS settings in its router advertisements.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::instances::Instances;
use super::reader::{Field, Table};
use super::{Result, values};

const MAX_SERVERS: usize = 8;
/// With 32 prefixes and 8 servers, an advertisement then still fits in 1,500 bytes.
const MAX_SEARCH_BYTES: usize = 256;

/// The servers of each IP version, and the index of their VRF. `vrf` is the segment's own.
pub fn dhcp(
    table: Table,
    instances: &Instances,
    vrf: usize,
    gateways: &[IpNet],
) -> Result<(Vec<Ipv4Addr>, Vec<Ipv6Addr>, usize)> {
    let servers = table.optional("dhcp-servers", |list| list.set(MAX_SERVERS, values::unicast))?;
    let (v4, v6) = values::by_version(servers.unwrap_or_default());
    if v4.is_empty() && v6.is_empty() {
        table.refuse_without(&["dhcp-vrf"], "`dhcp-servers`")?;
    }
    let theirs = table.optional("dhcp-vrf", |field| instances.vrf_named(field))?.unwrap_or(vrf);
    let (relay, needs) =
        (&instances.vrfs[theirs], |it| table.refuse_without(&["dhcp-servers"], it));
    let gateway_v6 = gateways.iter().find(|gateway| gateway.addr().is_ipv6());
    if !v4.is_empty() && !gateways.iter().any(|gateway| gateway.addr().is_ipv4()) {
        needs("an IPv4 address in `gateways`")?;
    }
    if !v6.is_empty() && gateway_v6.is_none() {
        needs("an IPv6 address in `gateways`")?;
    }
    let which =
        if theirs == vrf { "the [[vrf]]".to_owned() } else { format!("the VRF {:?}", relay.name) };
    let lacks = |kind| format!("{kind} `relay-address` on {which}, different on each node");
    let (lacks_v4, lacks_v6) = (lacks("a"), lacks("an IPv6"));
    if !v4.is_empty() && relay.relay_address.is_none() {
        needs(&lacks_v4)?;
    }
    let can_make_one_up = theirs == vrf && gateway_v6.is_some_and(|it| it.prefix_len() <= 64);
    if !v6.is_empty() && relay.relay_address_v6.is_none() && !can_make_one_up {
        needs(&lacks_v6)?;
    }
    Ok((v4, v6, theirs))
}

/// The servers, and the search list.
pub fn dns(table: Table, advertises: bool) -> Result<(Vec<Ipv6Addr>, Vec<String>)> {
    if !advertises {
        let needed = "an IPv6 gateway that sends router advertisements";
        table.refuse_without(&["dns-servers", "dns-search"], needed)?;
    }
    let servers =
        table.optional("dns-servers", |list| list.one_or_more(MAX_SERVERS, dns_server))?;
    let search = table.optional("dns-search", |list| {
        let names = list.one_or_more(MAX_SERVERS, domain)?;
        if names.iter().map(|name| name.len() + 2).sum::<usize>() > MAX_SEARCH_BYTES {
            let fix =
                format!("keep it within {MAX_SEARCH_BYTES} bytes, with 2 added for each name");
            return Err(list.error("`dns-search` is too long for a router advertisement", fix));
        }
        Ok(names)
    })?;
    Ok((servers.unwrap_or_default(), search.unwrap_or_default()))
}

fn dns_server(field: Field) -> Result<Ipv6Addr> {
    match values::unicast(field)? {
        IpAddr::V6(address) => Ok(address),
        IpAddr::V4(address) => Err(field.error(
            format!("{address} is an IPv4 address, which a router advertisement cannot carry"),
            "give an IPv6 address, and have the DHCP server name the IPv4 ones",
        )),
    }
}

fn domain(field: Field) -> Result<String> {
    let text = field.text()?.trim();
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_letter = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    if !name.split('.').all(|label| (1..=63).contains(&label.len()) && label.bytes().all(is_letter))
    {
        let fix =
            "write it like \"example.com\", in ASCII, with at most 63 characters between dots";
        return Err(field.error(format!("{text:?} is not a domain name"), fix));
    }
    Ok(name.to_owned())
}
