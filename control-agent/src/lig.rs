//! A one-off question to a Map-Resolver.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use serde::Serialize;
use xtr_lisp::vrf::{udp_socket_in, vrfs};
use xtr_lisp::{MAX_DATAGRAM, decode_mapping};
use xtr_model::{Eid, Mapping};
use xtr_wire::control::{Message, PORT, Record};

use crate::query::Query;

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LigAnswer {
    /// The Map-Server or the ETR that answered.
    pub from: IpAddr,
    pub rtt_ms: f64,
    pub records: Vec<LigRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LigRecord {
    #[serde(flatten)]
    pub mapping: Mapping,
    pub ttl_minutes: u32,
    pub authoritative: bool,
}

/// Asks `resolver` for `eid`, once a second until it answers or `timeout` has passed. If the default
/// VRF has no route to it, the first Linux VRF that has one is used.
pub fn lig(eid: Eid, resolver: IpAddr, timeout: Duration) -> anyhow::Result<LigAnswer> {
    let has_route = |vrf: Option<&str>| socket_towards(resolver, vrf).is_ok();
    let vrf =
        if has_route(None) { None } else { vrfs().into_iter().find(|it| has_route(Some(it))) };
    lig_in(vrf.as_deref(), eid, resolver, timeout)
}

/// As [`lig`], from the Linux VRF of this name.
pub fn lig_in(
    vrf: Option<&str>,
    eid: Eid,
    resolver: IpAddr,
    timeout: Duration,
) -> anyhow::Result<LigAnswer> {
    let socket =
        socket_towards(resolver, vrf).with_context(|| format!("cannot reach {resolver}"))?;
    let started = Instant::now();
    // A nonce for each try, so that a late answer gets its true round-trip time.
    let mut tries: Vec<(u64, Instant)> = Vec::new();
    let mut buffer = vec![0; MAX_DATAGRAM];
    while let Some(left) = timeout.checked_sub(started.elapsed()) {
        let since_try = tries.last().map_or(RETRY, |(_, sent)| sent.elapsed());
        if since_try >= RETRY {
            let nonce = rand::random();
            let bytes = Query::new(eid, nonce).encapsulate(socket.local_addr()?, None, resolver);
            tries.push((nonce, Instant::now()));
            let sent = socket.send_to(&bytes, (resolver, PORT));
            sent.with_context(|| format!("cannot send to {resolver}"))?;
            continue;
        }
        socket.set_read_timeout(Some(left.min(RETRY - since_try).max(Duration::from_millis(1))))?;
        let (length, from) = match socket.recv_from(&mut buffer) {
            Ok(received) => received,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                continue;
            }
            Err(error) => return Err(error).context("cannot receive the answer"),
        };
        if let Ok(Message::Reply(reply)) = Message::parse(&buffer[..length])
            && let Some((_, sent)) = tries.iter().find(|(nonce, _)| *nonce == reply.nonce)
        {
            let rtt_ms = sent.elapsed().as_micros() as f64 / 1000.0;
            let records = reply.records.iter().filter_map(describe).collect();
            return Ok(LigAnswer { from: from.ip(), rtt_ms, records });
        }
    }
    bail!(
        "no answer from {resolver} for {eid} within {timeout:?}; check that a Map-Resolver listens \
         there on UDP port {PORT}, and that it can reach {}",
        socket.local_addr()?.ip()
    )
}

/// Bound to the address that the kernel would use, but not connected: an ETR may be the one to
/// answer.
fn socket_towards(resolver: IpAddr, vrf: Option<&str>) -> io::Result<UdpSocket> {
    let any: IpAddr = match resolver {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let route_finder = UdpSocket::from(udp_socket_in(vrf, (any, 0).into())?);
    route_finder.connect((resolver, PORT))?;
    udp_socket_in(vrf, (route_finder.local_addr()?.ip(), 0).into()).map(UdpSocket::from)
}

fn describe(record: &Record) -> Option<LigRecord> {
    let Record { ttl_minutes, authoritative, .. } = *record;
    Some(LigRecord { mapping: decode_mapping(record)?, ttl_minutes, authoritative })
}
