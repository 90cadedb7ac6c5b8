//! What `xtr trace` says about each drop reason.

/// What happened, and what to check. `None` for a reason that only a newer forwarder has.
pub fn advice(reason: &str) -> Option<(&'static str, &'static str)> {
    Some(match reason {
        "malformed" => (
            "A header is cut short or contradicts itself, a packet for the gateway has a wrong \
             checksum, or a client's DHCP request already has option 82.",
            "The sender.",
        ),
        "unsupported" => (
            "The gateway got something other than ARP, ND, ping or DHCP; or a tunnel carried a \
             payload, version or encryption that its instance cannot take.",
            "The peer's encapsulation.",
        ),
        "unknown-vlan" => (
            "No `[[port]]` has this interface and VLAN. A tagged frame never joins the untagged \
             segment.",
            "`vlan`.",
        ),
        "bad-source-mac" => (
            "The source is multicast, zero or the gateway's MAC.",
            "A loop between two nodes' ports.",
        ),
        "spoofed-source" => (
            "The source is outside a routed segment's subnets or is the gateway's; or a DHCP \
             reply is not from a listed server.",
            "The host's address, `gateways`, `dhcp-servers`.",
        ),
        "source-guard" => (
            "The sender has no lease and no `[[host]]` for its address, or hides its address from \
             the check.",
            "`xtr show leases`. Pin a static host, or make its port `trusted`.",
        ),
        "rogue-router" => (
            "A port that is not trusted sent a router advertisement or a redirect, or a packet \
             that could hide one.",
            "The host. For a real router, make its port `trusted`.",
        ),
        "rogue-dhcp" => (
            "A port that is not trusted sent a DHCP or DHCPv6 server's answer.",
            "The host. For a real server, make its port `trusted`.",
        ),
        "duplicate-address" => (
            "An ARP or ND message claimed an address that another host has, and answers for.",
            "`xtr show duplicates`.",
        ),
        "port-blocked" => ("Its port is blocked for a loop.", "`xtr show loops`."),
        "link-control" => {
            ("A BPDU, LACP, LLDP or CDP frame. These never cross a node.", "Nothing.")
        }
        "not-for-gateway" => (
            "A frame on a routed-only segment was not for the gateway, such as a broadcast or \
             an MLD report.",
            "Nothing, unless the segment should be bridged (`iid`).",
        ),
        "unroutable" => (
            "The destination is link-local, multicast in a VRF without `multicast`, loopback or \
             a subnet's broadcast address.",
            "Nothing.",
        ),
        "same-port" => ("The destination is on the port that the frame came from.", "Nothing."),
        "nested-vlan" => (
            "A frame with a tag in its payload would leave a trunk untagged, and so enter \
             another segment; or that tag is VLAN 0, which hosts take for no tag.",
            "Give that port a `vlan`.",
        ),
        "storm-limit" => ("A port flooded more than its `storm-limit`.", "A loop, or raise it."),
        "no-flood-target" => (
            "The segment has no other port and no reachable peer.",
            "`flood`, or the list in `show map-cache`.",
        ),
        "rate-limit" => (
            "A sender, a port or the fabric asked for more ARP, ND, ping or DHCP answers than \
             its share.",
            "The sender.",
        ),
        "no-mapping" => (
            "No mapping covers the destination, and none came within 3 s.",
            "`xtr lig`, `resolvers`, `[[static]]`.",
        ),
        "negative-mapping" => (
            "The resolver says that the destination is not in the fabric, and there is no \
             `petr`.",
            "`show database` on the host's node. A host registers only once it has sent \
             something.",
        ),
        "no-locator" => (
            "Each locator has priority 255, is our own, or has no route through an underlay \
             interface.",
            "`ip route get RLOC`.",
        ),
        "next-hop-unresolved" => {
            ("The underlay neighbour did not answer within 3 s.", "`show neighbors`, `ip neigh`.")
        }
        "host-unresolved" => (
            "An address in a local subnet answered no probe, and was not found elsewhere within \
             3 s.",
            "The host.",
        ),
        "policy" => (
            "A rule or the default denies it.",
            "The rule, and both groups: `xtr show policy`, `xtr show neighbors`.",
        ),
        "ttl-expired" => (
            "The TTL ran out. The sender gets an ICMP error.",
            "Normal for traceroute; else a loop.",
        ),
        "too-big" => (
            "It does not fit the tunnel or the port, and cannot be fragmented. IPv6 senders, \
             and IPv4 senders that set DF, are told the size (packet-sizes.md).",
            "The underlay's MTU.",
        ),
        "not-allowed" => (
            "The outer source is not in `allow`; or a fragmented tunnel packet came by an \
             interface that is not in `[underlay]`.",
            "`allow`, `interfaces`.",
        ),
        "unknown-vni" => {
            ("This node has no instance with that VNI.", "`iid` and `vni` on both nodes.")
        }
        "zero-checksum" => (
            "An IPv6 tunnel packet had no UDP checksum, and `ipv6-accept-zero-checksum` is off.",
            "The peer.",
        ),
        "not-local" => (
            "The destination (or the address that a peer's ARP asks for) is in none of this \
             node's subnets, or a bridged frame was for the gateway's MAC.",
            "The sender's mapping.",
        ),
        "loop" => (
            "Relaying it to a host that has moved, or along a path, would return it to its \
             sender, or its outer TTL ran out; or a flooded frame came back round a loop.",
            "Brief during a move; else `show away` and `show loops`.",
        ),
        "previous-hop" => (
            "With `check-previous-hop`, it did not come from the hop before this node in its \
             path.",
            "The sender's map-cache, and the RLOC that it sends from.",
        ),
        "no-receiver" => (
            "No port has joined its multicast group, and its replication list is empty.",
            "`xtr show database` on the receiver's node.",
        ),
        "ecn-congestion" => (
            "The underlay marked congestion on a packet that does not use ECN (RFC 6040).",
            "Underlay load.",
        ),
        "hold-full" => (
            "Too many of this sender's packets wait for lookups (overload.md).",
            "A scan, or a slow resolver.",
        ),
        "queue-full" => (
            "A queue between two threads is full, or the socket that takes reassembled tunnel \
             packets.",
            "Give each interface as many queues as there are workers.",
        ),
        "tx-full" => (
            "The transmit ring is full, or the device refused the frame.",
            "The link's speed, `ring-size`.",
        ),
        "no-carrier" => (
            "The interface that it was to leave by is down or has no carrier, or is a bond with \
             no member in use.",
            "`xtr show status`, and the cable.",
        ),
        "no-buffer" => {
            ("No jumbo buffer was free; there are 1,024 for each worker.", "A stalled jumbo port.")
        }
        "interface-gone" => (
            "Its port or interface was removed by a reload, or has vanished, while the packet \
             was on its way.",
            "`xtr show ports`.",
        ),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use xtr_dataplane::pipeline::DropReason;

    #[test]
    fn each_drop_reason_has_advice_and_a_row_in_the_manual() {
        let manual = include_str!("../../../../docs/drops.md");
        for name in DropReason::ALL.iter().map(|reason| reason.name()) {
            assert!(super::advice(name).is_some(), "{name} has no advice");
            assert!(manual.contains(&format!("| `{name}` |")), "{name} is not in the manual");
        }
    }
}
