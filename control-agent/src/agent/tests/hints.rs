//! What data headers say, and what we put in ours.

use xtr_model::channel::{Command, Hint, Nonce};

use super::*;

const SITE: &str = "encap = 'lisp'\nlocators = ['198.18.0.2', '198.18.0.3']";

fn far() -> Eid {
    routed("10.1.0.7")
}

/// B and C are one site, and A talks to a host of it.
fn talking(keys: &str) -> Fabric {
    let mut fabric = Fabric::with_file(&file_with(&[(IN_MAPPING, keys), (IN_VRF, SITE)]));
    fabric.reload(A, &[(IN_MAPPING, keys), (IN_VRF, "encap = 'lisp'")]);
    fabric.up(B, far());
    fabric.up(A, routed("10.1.0.2"));
    fabric.miss(A, far());
    fabric.miss(B, routed("10.1.0.2"));
    fabric
}

fn from_site(node: usize) -> Hint {
    let (source, destination) = (ip("10.1.0.7"), ip("10.1.0.2"));
    Hint {
        iid: Iid(100),
        from: rloc(node),
        source,
        destination,
        status_bits: None,
        nonce: None,
        versions: None,
    }
}

fn site_status(fabric: &Fabric, node: usize) -> Option<(Option<u32>, Option<u16>)> {
    fabric.nodes[node].commands.iter().rev().find_map(|command| match *command {
        Command::SiteStatus { status_bits, version, .. } => Some((status_bits, version)),
        _ => None,
    })
}

fn carried(fabric: &Fabric, node: usize) -> Option<Nonce> {
    fabric.nodes[node].commands.iter().rev().find_map(|command| match *command {
        Command::Nonce { nonce, .. } => Some(nonce),
        _ => None,
    })?
}

#[test]
fn hints_are_off_by_default() {
    let mut fabric = talking("");
    let nonce = Some(Nonce { value: 1, wants_echo: true });
    fabric.event(A, Event::Hint(Hint { status_bits: Some(0), nonce, ..from_site(B) }));
    assert_eq!((site_status(&fabric, B), carried(&fabric, A)), (None, None));
    assert_eq!(fabric.locator(A, rloc(C)).probes_sent, 1);
}

#[test]
fn our_status_bits_follow_the_sites_other_nodes_and_pause_after_a_renumbering() {
    let mut fabric = talking("locator-status-bits = true");
    assert_eq!(site_status(&fabric, B), Some((Some(0b11), None)));
    fabric.nodes[C].has_route = false;
    fabric.run(seconds(13));
    assert_eq!(site_status(&fabric, B), Some((Some(0b01), None)));
    let grown = SITE.replace("['", "['198.18.0.4', '");
    fabric.reload(B, &[(IN_MAPPING, "locator-status-bits = true"), (IN_VRF, &grown)]);
    assert_eq!(site_status(&fabric, B), Some((None, None)));
    fabric.run(seconds(300));
    assert_eq!(site_status(&fabric, B), Some((Some(0b101), None)));
}

#[test]
fn a_cleared_bit_takes_a_locator_down_only_if_one_probe_agrees() {
    let mut fabric = talking("locator-status-bits = true");
    let tell = |fabric: &mut Fabric, from, bits| {
        fabric.event(A, Event::Hint(Hint { status_bits: Some(bits), ..from_site(from) }));
        fabric.run(seconds(2));
        fabric.in_use(A, far())
    };
    assert_eq!(tell(&mut fabric, B, 0b01), [rloc(B), rloc(C)]);
    fabric.nodes[C].has_route = false;
    assert_eq!(tell(&mut fabric, D, 0b01), [rloc(B), rloc(C)]);
    assert_eq!(tell(&mut fabric, B, 0b01), [rloc(B)]);
    fabric.nodes[C].has_route = true;
    assert_eq!(tell(&mut fabric, B, 0b11), [rloc(B), rloc(C)]);
}

#[test]
fn an_echoed_nonce_keeps_a_locator_up_whose_probes_are_lost() {
    let mut fabric = talking("echo-nonce = true");
    fabric.loses = |packet| packet.from == rloc(B);
    for echoes in [true, false] {
        for _ in 0..4 * 40 {
            fabric.run(milliseconds(250));
            if let Some(asked) = carried(&fabric, A) {
                fabric.event(B, Event::Hint(Hint { nonce: Some(asked), ..from_site(A) }));
                let echo = carried(&fabric, B).unwrap();
                assert_eq!(echo, Nonce { wants_echo: false, ..asked });
                let nonce = Some(Nonce { value: echo.value ^ u32::from(!echoes), ..echo });
                fabric.event(A, Event::Hint(Hint { nonce, ..from_site(B) }));
            }
        }
        assert_eq!(fabric.counter(A, "locators-lost"), u64::from(!echoes));
    }
}

#[test]
fn an_old_destination_version_draws_an_smr_and_a_new_source_version_a_lookup() {
    let mut fabric = talking("map-version = 4095");
    assert_eq!(site_status(&fabric, A), Some((None, Some(4095))));
    assert_eq!(fabric.lookup(A, far()).unwrap().version, Some(4095));
    for (versions, smrs, lookups) in [
        ((4095, 4095), 0, 1),
        ((4094, 1), 0, 1),
        ((0, 0), 0, 1),
        ((4095, 4094), 1, 1),
        ((1, 4094), 1, 2),
    ] {
        fabric.event(A, Event::Hint(Hint { versions: Some(versions), ..from_site(B) }));
        let counts = ["smrs-sent", "map-requests-sent"].map(|name| fabric.counter(A, name));
        assert_eq!(counts, [smrs, lookups], "{versions:?}");
    }
}
