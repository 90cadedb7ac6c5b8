//! Status bits, echoed nonces and map-versions between two nodes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::*;
use crate::support::PATIENCE;

const DROP_CONTROL: &str = "nft add table inet test
nft add chain inet test in { type filter hook input priority 0 ; }
nft add rule inet test in udp dport 4342 drop";

/// Keeps datagrams going both ways while `work` runs.
fn under_traffic(Pair { a, b, .. }: &Pair, work: impl FnOnce()) {
    let sockets = [a, b].map(|site| site.host.udp(&site.host.v4, 9));
    let (is_done, started) = (AtomicBool::new(false), Instant::now());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) && started.elapsed() < 3 * PATIENCE {
                for (socket, to) in sockets.iter().zip([b, a]) {
                    socket.send_to(b"hint", (&*to.host.v4, 9)).unwrap();
                }
                std::thread::sleep(Duration::from_millis(10));
            }
        });
        work();
        is_done.store(true, Ordering::Relaxed);
    });
}

#[test]
fn status_bits_and_versions_tell_a_peer_that_does_not_probe() {
    let site =
        "encap = 'lisp'\nlocators = ['198.18.0.2', { address = '198.18.0.3', priority = 2 }]";
    let pair = Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        let (interval, keys) = if n == 1 { (0, "encap = 'lisp'") } else { (200, site) };
        format!(
            "[probing]\ninterval-ms = {interval}\n[mapping]\nlocator-status-bits = true\n\
             map-version = 5\n{}{}",
            fabric.server(),
            routed_site("lisp", n).replace("encap = 'lisp'", keys)
        )
    });
    let pair = pair.admitted();
    let Pair { a, b, .. } = &pair;
    under_traffic(&pair, || {
        // Nothing runs at the site's second locator.
        eventually("the bits to be obeyed", || {
            locator_row(&a.edge, "198.18.0.3")["state"] == "down"
        });
        assert_eq!(locator_row(&a.edge, "198.18.0.2")["probes_sent"], 0);

        // With every SMR dropped, only the data packets can tell of the new version.
        a.machine.sh(&DROP_CONTROL.replace("4342 drop", "4342 @th,64,8 0x11 drop"));
        edit(&b.edge, "map-version = 5", "map-version = 6");
        b.edge.xtr("reload").unwrap();
        eventually("the new version to be fetched", || {
            a.edge.row("map-cache", 100, &b.host.v4).is_some_and(|row| row["version"] == 6)
        });
        assert_eq!(counter(&a.edge, "smrs-received"), 0);
    });
}

#[test]
fn echoed_nonces_keep_a_locator_up_while_its_probes_are_dropped() {
    let pair = Pair::start(Fabric::with_map_server(Family::V4), |fabric, n| {
        let probing =
            format!("[probing]\ninterval-ms = {}\nmisses = 5\n", if n == 1 { 200 } else { 0 });
        format!(
            "{probing}[mapping]\necho-nonce = true\n{}{}",
            fabric.server(),
            routed_site("lisp", n)
        )
    });
    let pair = pair.admitted();
    let Pair { a, b, .. } = &pair;
    let state = || locator_row(&a.edge, &b.machine.rloc)["state"].take();
    under_traffic(&pair, || {
        eventually("the peer to be up", || state() == "up");
        b.edge.wait_until_cached(100, &a.host.v4, &a.machine.rloc);
        b.machine.sh(DROP_CONTROL);
        eventually("echoes", || counter(&a.edge, "nonces-echoed") >= 4 && state() == "up");
    });
    eventually("the peer to be down once nothing comes back", || state() == "down");
}
